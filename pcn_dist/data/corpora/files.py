"""Finds the files of a corpus, tells their format, and sorts them into splits."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from pcn_dist.data.formats import names
from pcn_dist.data.formats.files import files_in, walk
from pcn_dist.data.formats.tabular import arrow_tables
from pcn_dist.data.source_data import Reading, some_of
from pcn_dist.errors import InputError

Format = Literal["plain", "json", "arrow", "csv", "tokens"]

COMPRESSED_SUFFIXES = (".gz", ".zst")
_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "plain": (".txt", ".md"),
    "json": (".jsonl", ".ndjson", ".json"),
    "arrow": arrow_tables.SUFFIXES,
    "csv": (".csv", ".tsv"),
    "tokens": (".bin",),
}
# The names of files that describe a corpus, and are no part of it.
_NOTICE = re.compile(r"(readme|licen[cs]e)(\.\w+)?", re.IGNORECASE)
_HUGGING_FACE_RECORD = re.compile(r"(dataset_dict|dataset_infos?|state)\.json|cache-.*\.arrow")


class Corpus(NamedTuple):
    """The files of a corpus, which are all of one format."""

    format: Format
    splits: dict[str, list[Path]]  # `train`, and perhaps `test`, and then perhaps `validation`


def format_of(name: str) -> Format | None:
    """Return the format that a file's name tells, or None if no corpus has such files."""
    name = name.lower()
    if name.endswith(COMPRESSED_SUFFIXES):
        name = name.rpartition(".")[0]
    for file_format, suffixes in _SUFFIXES.items():
        if name.endswith(suffixes):
            return file_format
    return None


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
        splits = _sort_into_splits(paths, source, reading)
        return Corpus(file_format, _as_train_and_test(splits, source, reading, needs_train=needs_train))
    if source is not None and (lone_format := format_of(source.name)):
        return Corpus(lone_format, {"train": [source]})
    raise _no_corpus(reading)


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

    paths = _in_subset([Path(entry.path) for entry in walk(folder)], folder, subset)
    if subset and not paths:
        raise InputError(f"data.subset {subset} is a word in the path of no file below {folder}.")
    paths_by_format: dict[Format, list[Path]] = {}
    others = []
    for path in paths:
        if _HUGGING_FACE_RECORD.fullmatch(path.name):
            continue
        file_format = format_of(path.name)
        is_notice = path.parent == folder and _NOTICE.fullmatch(path.name)
        if file_format is None or file_format == "tokens" or is_notice:
            others.append(path)
        else:
            paths_by_format.setdefault(file_format, []).append(path)
    if not paths_by_format:
        raise _no_corpus(reading)

    sizes = {name: sum(path.stat().st_size for path in paths) for name, paths in paths_by_format.items()}
    main_format = max(sizes, key=sizes.__getitem__)
    main_paths = paths_by_format.pop(main_format)
    others += [path for paths in paths_by_format.values() for path in paths]
    reading.leave_out((path.relative_to(folder) for path in others), f"of {folder}")
    return main_format, main_paths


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


def _spaced_words(name: str) -> str:
    """Return a name's words in lower case, with a space on both sides of each."""
    return f" {' '.join(names.words_of(name))} "


def _sort_into_splits(paths: Sequence[Path], folder: Path, reading: Reading) -> dict[str, list[Path]]:
    """Sort files into the splits that their names or their folders' names tell. The others are for training."""
    paths_by_name: dict[str, list[Path]] = {}
    unnamed = []
    for path in paths:
        if name := _name_of_split(path.relative_to(folder)):
            paths_by_name.setdefault(name, []).append(path)
        else:
            unnamed.append(path)

    # Among many documents, `driving test.txt` is just one more, whereas `test.txt` is a split.
    has_plain_held_out = any(names.is_just_a_split(name) and names.split_of(name) != "train" for name in paths_by_name)
    are_most_unnamed = 2 * len(unnamed) > len(paths)
    if are_most_unnamed and not has_plain_held_out:
        if paths_by_name:
            reading.warn(
                f"{some_of(list(paths_by_name))} in {folder} may be named for a split, but is read as the other files "
                "are. Folders named train and test settle that."
            )
        return {"train": list(paths)}

    if are_most_unnamed:  # then `dog training.txt` is just one more too, and must not displace the others
        paths_by_name = {name: group for name, group in paths_by_name.items() if names.is_just_a_split(name)}
        named = {path for group in paths_by_name.values() for path in group}
        unnamed = [path for path in paths if path not in named]

    splits, left_over = names.by_split(paths_by_name.items(), folder)
    if unnamed and "train" in splits:
        left_over.append(unnamed)
    elif unnamed:
        splits["train"] = unnamed
    reading.leave_out((path.relative_to(folder) for group in left_over for path in group), "as no split")
    return splits


def _name_of_split(relative_path: Path) -> str | None:
    """Return a path up to its first part that is named for a split, if any is. All shards of a split share that."""
    name = relative_path.name
    if name.lower().endswith(COMPRESSED_SUFFIXES):
        name = Path(name).stem
    parts = [*relative_path.parent.parts, arrow_tables.SHARD_NUMBER.sub("", Path(name).stem)]
    for count, part in enumerate(parts, start=1):
        if names.split_of(part):
            return "/".join(parts[:count])
    return None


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
