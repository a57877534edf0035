"""Finds the files of a corpus, tells their format, and sorts them into splits."""

import filecmp
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from pcn_dist.data.corpora.csv_header import is_table
from pcn_dist.data.formats import compression, names
from pcn_dist.data.formats.files import files_in, walk
from pcn_dist.data.formats.numbered_files import SHARD_NUMBER, SHARD_WORD, warn_of_missing_shards, with_series_joined
from pcn_dist.data.formats.tabular import arrow_tables
from pcn_dist.data.source_data import Reading, some_of
from pcn_dist.errors import InputError

Format = Literal["plain", "json", "arrow", "csv", "tokens"]

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "plain": (".txt", ".md"),
    "json": (".jsonl", ".ndjson", ".json"),
    "arrow": arrow_tables.SUFFIXES,
    "csv": (".csv", ".tsv"),
    "tokens": (".bin",),
}
# Public corpora give these to plain text, or no suffix at all. Other files have them too, so their bytes must tell.
_LOOSE_SUFFIXES = ("", ".raw", ".tokens", ".text", ".data", ".dat", ".tab")
_OLD_COMPRESSED_SUFFIXES = (".gz", ".zst")
# The names of files that describe a corpus, and are no part of it.
_NOTICE = re.compile(r"(readme|licen[cs]e)(\.\w+)?", re.IGNORECASE)
_HUGGING_FACE_RECORD = re.compile(r"(dataset_dict|dataset_infos?|state)\.json|cache-.*\.arrow")
_LFS_POINTER = b"version https://git-lfs"
_MOST_POINTER_BYTES = 200
_INSPECTED_BYTES = 4096
_LEAST_COMPARED_BYTES = 1024  # shorter documents may be equal by chance


class Corpus(NamedTuple):
    """The files of a corpus, which are all of one format."""

    format: Format
    splits: dict[str, list[Path]]  # `train`, and perhaps `test`, and then perhaps `validation`

    @property
    def paths(self) -> list[Path]:
        """The files of all splits."""
        return [path for paths in self.splits.values() for path in paths]


def format_of(name: str) -> Format | None:
    """Return the format that a file's name tells, or None if it tells none that a corpus has."""
    name = compression.unpacked_name(name).lower()
    for file_format, suffixes in _SUFFIXES.items():
        if name.endswith(suffixes):
            return file_format
    return None


def is_loosely_named_text(path: Path) -> bool:
    """Whether a file is plain text under a name such as `wiki.train.raw`, `ptb.valid` or `text8`."""
    suffix = _suffix_of(path)
    if suffix not in _LOOSE_SUFFIXES and not names.is_just_a_split(suffix[1:]) and "-of-" not in suffix:
        return False
    return path.is_file() and b"\0" not in _first_bytes(path)


def token_files_in(folder: Path) -> list[Path]:
    """Return a folder's `.bin` files that are named for splits, such as nanoGPT's `train.bin` and `val.bin`."""
    return [path for path in files_in(folder, ".bin") if names.split_of(path.stem)]


def find_corpus(source: Path | None, reading: Reading, *, needs_train: bool = True) -> Corpus:
    """Return the corpus in a file or a folder, and warn of the files that are left out of it.

    Args:
        source: The file or folder, or None if `data.source` is neither.
        reading: The config, and where notes and warnings go.
        needs_train: If False, a folder's test files will do where it has no others. They are then called `train`.
    """
    if source is not None and source.is_dir():
        file_format, paths = _files_of_main_format(source, reading)
        splits = _sort_into_splits(paths, source, reading, are_documents=file_format == "plain")
        corpus = Corpus(file_format, _as_train_and_test(splits, source, reading, needs_train=needs_train))
        warn_of_missing_shards(_possible_shards(corpus), source, reading)
    elif source is not None and (lone_format := _kind_of(source, reading)):
        corpus = Corpus(lone_format[0], {"train": [source]})
    else:
        raise _no_corpus(reading)
    if reading.has_old_text_rules:
        return corpus

    for path in corpus.paths:
        if path.stat().st_size <= _MOST_POINTER_BYTES and _first_bytes(path).startswith(_LFS_POINTER):
            raise InputError(f"{path} is only Git LFS's pointer to the file. Fetch that with `git lfs pull`.")
    first_path = corpus.splits["train"][0]
    if corpus.format == "plain" and is_table(first_path, reading):
        reading.note(f"{first_path} is read as a table, and not as one document.")
        return corpus._replace(format="csv")
    return corpus


def warn_of_equal_files(paths: Sequence[Path], reading: Reading) -> None:
    """Warn of files that hold the same bytes, as a second download does. Both are read, since that may be meant."""
    paths_by_size: dict[int, list[Path]] = {}
    for path in paths:
        paths_by_size.setdefault(path.stat().st_size, []).append(path)
    pairs = []
    for size, of_one_size in paths_by_size.items():
        if size < _LEAST_COMPARED_BYTES or len(of_one_size) == 1:
            continue
        first_by_start: dict[int, Path] = {}
        for path in of_one_size:
            first = first_by_start.setdefault(hash(_first_bytes(path)), path)
            if first != path and filecmp.cmp(first, path, shallow=False):
                pairs.append(f"{path} equals {first.name}")
    if pairs:
        reading.warn(f"Some text is read twice, so what is held out may be trained on: {some_of(pairs, most=3)}.")


def _no_corpus(reading: Reading) -> InputError:
    return InputError(
        "data.context, data.tokenizer and data.text_column are for a data.source that is text: a .txt, .md, .jsonl, "
        f".parquet, .arrow, .csv, .tsv or .bin file, or a folder of them. {reading.config.source} is not."
    )


def _files_of_main_format(folder: Path, reading: Reading) -> tuple[Format, list[Path]]:
    """Return a folder's files of tokens if it has any, and else those of the format that has the most bytes."""
    subset = reading.config.subset
    if token_files := _in_subset(token_files_in(folder), folder, subset):
        return "tokens", token_files  # any text beside them is what they were made from

    all_paths = [Path(entry.path) for entry in walk(folder)]
    paths = _in_subset(all_paths, folder, subset)
    if subset and not paths:
        raise InputError(f"data.subset {subset} is a word in the path of no file below {folder}.")
    if subset and not reading.has_old_text_rules:
        paths += _shared_splits(all_paths, paths, folder)
    paths_by_kind: dict[tuple[Format, str], list[Path]] = {}
    others = []
    for path in paths:
        if _HUGGING_FACE_RECORD.fullmatch(path.name):
            continue
        kind = _kind_of(path, reading)
        is_notice = path.parent == folder and _NOTICE.fullmatch(path.name)
        if kind is None or kind[0] == "tokens" or is_notice:
            others.append(path)
        else:
            paths_by_kind.setdefault(kind, []).append(path)
    if not paths_by_kind:
        raise _no_corpus(reading)
    if not reading.has_old_text_rules:
        paths_by_kind = {kind: _without_copies(paths, reading) for kind, paths in paths_by_kind.items()}

    sizes = {kind: sum(path.stat().st_size for path in paths) for kind, paths in paths_by_kind.items()}
    main_kind = max(sizes, key=sizes.__getitem__)
    main_paths = paths_by_kind.pop(main_kind)
    others += [path for paths in paths_by_kind.values() for path in paths]
    reading.leave_out((path.relative_to(folder) for path in others), f"of {folder}")
    return main_kind[0], main_paths


def _kind_of(path: Path, reading: Reading) -> tuple[Format, str] | None:
    """Return a file's format, and its suffix if that is a loose one. Only files of one kind make up a corpus."""
    file_format = format_of(path.name)
    suffix = _suffix_of(path)
    if reading.has_old_text_rules:
        is_known = path.suffix.lower() in (suffix, *_OLD_COMPRESSED_SUFFIXES)
        return (file_format, "") if file_format and is_known else None
    if file_format:
        return file_format, ""
    if is_loosely_named_text(path):
        return "plain", suffix if suffix and suffix in _LOOSE_SUFFIXES else "no suffix"
    return None


def _without_copies(paths: list[Path], reading: Reading) -> list[Path]:
    """Return files of one format, less compressed copies, and less tables such as `a.jsonl` beside `a.json`."""
    paths = compression.without_packed_copies(paths, reading)
    if format_of(paths[0].name) in ("plain", None):
        return paths
    first_by_stem: dict[tuple[Path, str], Path] = {}
    for path in paths:
        first_by_stem.setdefault((path.parent, _stem_of(path)), path)
    originals = set(first_by_stem.values())
    reading.leave_out((path.name for path in paths if path not in originals), "as other forms of files of their names")
    return list(first_by_stem.values())


def _possible_shards(corpus: Corpus) -> list[Path]:
    """Return the files whose numbers may count shards. Those of plain documents may as well count chapters."""
    if corpus.format != "plain":
        return corpus.paths
    shards = []
    for path in corpus.paths:
        if names.split_of(path.name) or SHARD_WORD.search(path.name) or "-of-" in path.name:
            shards.append(path)
    return shards


def _in_subset(paths: list[Path], folder: Path, subset: str | None) -> list[Path]:
    """Return the files in a folder that is named `subset`, or else those whose paths have it as whole words.

    A part of a word does not count, or `en` would also choose `french` and `documents.txt`.
    """
    if not subset:
        return paths
    in_named_folder = [path for path in paths if subset in path.relative_to(folder).parent.parts]
    if in_named_folder:
        return in_named_folder
    return [path for path in paths if _spaced_words(subset) in _spaced_words(str(path.relative_to(folder)))]


def _shared_splits(all_paths: Sequence[Path], chosen: Sequence[Path], folder: Path) -> list[Path]:
    """Return the splits' files that all subsets share and the `chosen` lack, as `train` beside `dev_matched`."""
    chosen_splits = {names.split_of(str(path.relative_to(folder))) for path in chosen}
    chosen_folders = {path.parent for path in chosen}
    if None in chosen_splits:
        return []
    shared = []
    for path in all_paths:
        name = SHARD_NUMBER.sub("", _stem_of(path))
        if path.parent in chosen_folders and names.is_just_a_split(name) and names.split_of(name) not in chosen_splits:
            shared.append(path)
    return shared


def _spaced_words(name: str) -> str:
    """Return a name's words in lower case, with a space on both sides of each."""
    return f" {' '.join(names.words_of(name))} "


def _sort_into_splits(
    paths: Sequence[Path], folder: Path, reading: Reading, *, are_documents: bool
) -> dict[str, list[Path]]:
    """Sort files into the splits that their names or their folders' names tell. The others are for training."""
    paths_by_name: dict[str, list[Path]] = {}
    unnamed = []
    for path in paths:
        if name := _name_of_split(path.relative_to(folder), reading):
            paths_by_name.setdefault(name, []).append(path)
        else:
            unnamed.append(path)

    # Among many documents, `driving test.txt` is just one more, and `dog training.txt` must not displace the others.
    if 2 * len(unnamed) > len(paths):
        clear_names = [name for name in paths_by_name if names.is_just_a_split(name)]
        if not reading.has_old_text_rules:
            relative_paths = [path.relative_to(folder) for path in unnamed]
            clear_names += _named_like(relative_paths, list(paths_by_name), are_documents=are_documents)
        if all(names.split_of(name) == "train" for name in clear_names):
            clear_names = []
        if doubtful := [name for name in paths_by_name if name not in clear_names]:
            reading.warn(
                f"{some_of(doubtful)} in {folder} may be named for a split, but is read as the other files are. "
                "Folders named train and test settle that."
            )
        paths_by_name = {name: group for name, group in paths_by_name.items() if name in clear_names}
        named = {path for group in paths_by_name.values() for path in group}
        unnamed = [path for path in paths if path not in named]

    splits, left_over = names.by_split(with_series_joined(paths_by_name, reading).items(), folder)
    if unnamed and "train" in splits:
        left_over.append(unnamed)
    elif unnamed:
        splits["train"] = unnamed
    reading.leave_out((path.relative_to(folder) for group in left_over for path in group), "as no split")
    return splits


def _named_like(unnamed: Sequence[Path], split_names: Sequence[str], *, are_documents: bool) -> list[str]:
    """Return the names of held-out splits that clearly go with the `unnamed` files, as `web.val` with `web.chunk.00`.

    Such a name has no word that the others lack, but its split. Beside the numbered shards of a table, any will do.
    """
    words_by_file = [{word for word in names.words_of(str(path)) if not word.isdigit()} for path in unnamed]
    shared_words = set.intersection(*words_by_file)
    are_shards = not are_documents and len({re.sub(r"\d+", "", str(path)) for path in unnamed}) == 1
    clear_names = []
    for name in split_names:
        own_words = {word for word in names.words_of(name) if not word.isdigit() and not names.is_just_a_split(word)}
        if names.split_of(name) != "train" and (are_shards or own_words <= shared_words):
            clear_names.append(name)
    return clear_names


def _name_of_split(relative_path: Path, reading: Reading) -> str | None:
    """Return a path up to the part that tells its split, if any does. All shards of a split share that.

    That is the first part that is named for a split. But `training_data` gives way to a later part that is just a
    split, and `train_test_split` to any. Their words for splits are then dropped from the name.
    """
    parts = [*relative_path.parent.parts, SHARD_NUMBER.sub("", _stem_of(relative_path))]
    telling = [index for index, part in enumerate(parts) if names.split_of(part)]
    if not telling:
        return None
    chosen = telling[0]
    if not reading.has_old_text_rules:
        plain = [index for index in telling if names.is_just_a_split(parts[index])]
        unmixed = [index for index in telling if len(names.splits_in(parts[index])) == 1]
        chosen = (plain or unmixed or telling)[0]
    above = [names.without_splits(part) for part in parts[:chosen]]
    return "/".join([*above, parts[chosen]])


def _suffix_of(path: Path) -> str:
    """Return a file's suffix in lower case, or the one before it if the file is compressed."""
    return Path(compression.unpacked_name(path.name)).suffix.lower()


def _stem_of(path: Path) -> str:
    """Return a file's name without the suffixes that tell its format."""
    name = Path(compression.unpacked_name(path.name))
    return name.stem if format_of(name.name) or _suffix_of(path) in _LOOSE_SUFFIXES else name.name


def _first_bytes(path: Path) -> bytes:
    with compression.opened(path) as (content, _):
        return content.read(_INSPECTED_BYTES)


def _as_train_and_test(
    splits: dict[str, list[Path]], folder: Path, reading: Reading, *, needs_train: bool
) -> dict[str, list[Path]]:
    """Say which files each split has. With no test split, the validation split serves."""
    if "train" not in splits:
        if needs_train:
            raise InputError(f"{folder} has no files for the train split, only for {' and '.join(splits)}.")
        return {"train": splits.get("test") or splits["validation"]}
    if "validation" in splits and "test" not in splits:
        splits["test"] = splits.pop("validation")
    for split in ("validation", "test"):
        if split in splits:
            listed = some_of([path.relative_to(folder) for path in splits[split]], most=3)
            reading.note(f"The {split} split is {listed}.")
    return splits
