"""Tells from a path what format its data has."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pcn_dist.data.formats import archives, array_files, cifar, hdf5, names
from pcn_dist.data.formats.files import entries, files_in, is_image, subfolders, walk
from pcn_dist.data.formats.image_folders import read_sample_folder
from pcn_dist.data.formats.named_arrays import from_named_arrays
from pcn_dist.data.formats.tabular import arrow_tables, csv_text
from pcn_dist.data.formats.tabular.tables import read_csv_tables
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit, some_of
from pcn_dist.errors import InputError

_CONTAINERS = (".npz", *hdf5.SUFFIXES)
_HUGGING_FACE = ("dataset_dict.json", "dataset_info.json", "state.json", "README.md")


def read_path(path: Path, reading: Reading) -> SourceData:
    name = path.name.lower()
    if path.is_dir():
        return _read_folder(path, reading)
    if name.endswith(archives.SUFFIXES):
        return _read_archive(path, reading)
    if name.endswith(".npy"):
        return SourceData({"train": SourceSplit(str(path), array_files.read_npy(path), None)})
    if name.endswith(_CONTAINERS):
        return _read_arrays(arrays_in(path, reading), path, reading)
    if name.endswith((*csv_text.SUFFIXES, *csv_text.OTHER_SUFFIXES)):
        return read_csv_tables({"train": path}, reading)
    if name.endswith(arrow_tables.SUFFIXES):
        return arrow_tables.read_arrow_tables({"train": [path]}, reading)
    advice = " Save the sheet as CSV." * name.endswith((".xls", ".xlsx", ".ods"))
    raise InputError(
        f"data.source {path} is of no known format. It can be a folder, a zip or tar archive, or an .npz, .npy, "
        f".h5, .csv, .tsv, .data or .parquet file, or with data.context a .txt.{advice}"
    )


def _read_folder(folder: Path, reading: Reading) -> SourceData:
    if idx := array_files.idx_files(folder):
        _name_the_rest(folder, (path for own in idx.values() for path in (own, Path(f"{own}.gz"))), reading)
        return from_named_arrays(
            list(idx), lambda name: array_files.read_idx(idx[name], reading.scratch), str(folder), reading
        )
    if batches := cifar.files_of(folder):
        return cifar.read_cifar(folder, batches, reading)
    if inner := _inner_folder(folder, reading):
        _name_the_rest(folder, [inner], reading)
        return _read_folder(inner, reading)
    if any(map(is_image, walk(folder))) and (data := _as_images(folder, reading)):
        return data
    for read in (_as_arrays, _as_arrow_tables, _as_csv_tables):
        if data := read(folder, reading):
            return data
    packed = files_in(folder, *archives.SUFFIXES)
    return (
        _read_archive(packed[0], reading)
        if len(packed) == 1 and not subfolders(folder)
        else read_sample_folder(folder, reading)
    )


def _inner_folder(folder: Path, reading: Reading) -> Path | None:
    """The one that holds all of the data, as an archive's top folder or torchvision's `MNIST/raw` does."""
    children, subset = subfolders(folder), reading.config.subset
    sets = [child for child in children if _is_known_set(child)]
    chosen = [child for child in sets if not subset or subset.lower() in child.name.lower()] or sets
    if len(chosen) > 1:
        raise InputError(
            f"{folder} holds several data sets: {some_of([child.name for child in sets])}. Name one in data.source."
        )
    data_files = files_in(folder, *csv_text.SUFFIXES, *_CONTAINERS, *arrow_tables.SUFFIXES, ".npy")
    if (
        chosen
        or len(children) != 1
        or data_files
        or any(map(is_image, entries(folder)))
        or names.split_of(children[0].name)
    ):
        return chosen[0] if chosen else None
    (only,) = children
    holds_samples = any(map(is_image, entries(only))) and not files_in(only, *csv_text.SUFFIXES)
    return only if subfolders(only) or not holds_samples else None


def _is_known_set(folder: Path) -> bool:
    if folder.name.lower().startswith("cifar"):
        return bool(cifar.files_of(folder))
    raw = folder if folder.name == "raw" else folder / "raw"
    return raw.is_dir() and bool(array_files.idx_files(raw))


def _as_images(folder: Path, reading: Reading) -> SourceData | None:
    """Not if the only images are a few that illustrate arrays or tables."""
    has_other_data = files_in(folder, *_CONTAINERS, ".npy") or any(
        e.name.endswith(arrow_tables.SUFFIXES) for e in walk(folder)
    )
    return None if has_other_data and sum(map(is_image, walk(folder))) < 5 else read_sample_folder(folder, reading)


def _as_arrays(folder: Path, reading: Reading) -> SourceData | None:
    """`x_train.npy`, `train/x.npy`, or `train.npz` with `x` in it."""
    splits = [child for child in subfolders(folder) if names.split_of(child.name)]
    paths = [path for place in (folder, *splits) for path in files_in(place, ".npy", *_CONTAINERS)]
    arrays: dict[str, Callable[[], Any]] = {}
    for path in paths:
        stem = str(path.relative_to(folder).with_suffix(""))
        if path.suffix.lower() == ".npy":
            arrays[stem] = lambda path=path: array_files.read_npy(path)  # type: ignore[misc]
        else:
            prefix = f"{stem}/" * (len(paths) > 1)
            arrays |= {prefix + name: read for name, read in arrays_in(path, reading).items()}
    is_one_a_sample = len(arrays) > 12 and not reading.config.subset and all(path.suffix == ".npy" for path in paths)
    if not arrays or is_one_a_sample:
        return None
    _name_the_rest(folder, [*paths, *splits], reading)
    return _read_arrays(arrays, folder, reading)


def _as_arrow_tables(folder: Path, reading: Reading) -> SourceData | None:
    paths = [Path(entry.path) for entry in walk(folder) if entry.name.lower().endswith(arrow_tables.SUFFIXES)]
    if not paths:
        return None
    tops = {folder / path.relative_to(folder).parts[0] for path in paths}
    _name_the_rest(folder, [*tops, *(folder / name for name in _HUGGING_FACE)], reading)
    return arrow_tables.read_arrow_tables(arrow_tables.files_by_split(paths, folder, reading), reading)


def _as_csv_tables(folder: Path, reading: Reading) -> SourceData | None:
    paths = [p for p in files_in(folder, *csv_text.SUFFIXES) if (reading.config.subset or "").lower() in p.name.lower()]
    if not paths or any(entry.name.endswith(".npy") for entry in walk(folder)):
        return None
    splits, rest = names.by_split(((path.name.partition(".")[0], path) for path in paths), folder)
    if "train" not in splits and len(rest) != 1:
        raise InputError(
            f"{folder} has no table that is named for the train split. Name one in data.source: {some_of(paths)}."
        )
    splits = {"train": splits.get("train") or rest[0]} | splits
    _name_the_rest(folder, splits.values(), reading)
    return read_csv_tables(splits, reading)


def arrays_in(path: Path, reading: Reading) -> dict[str, Callable[[], Any]]:
    if path.suffix.lower() == ".npz":
        return array_files.npz_readers(path, reading.scratch)
    return {name: lambda rows=rows: rows for name, rows in hdf5.arrays_in(path).items()}  # type: ignore[misc]


def _read_arrays(arrays: Mapping[str, Callable[[], Any]], origin: Path, reading: Reading) -> SourceData:
    return from_named_arrays(list(arrays), lambda name: arrays[name](), str(origin), reading)


def _name_the_rest(folder: Path, used: Iterable[Path], reading: Reading) -> None:
    known = set(used)
    reading.leave_out((entry.name for entry in entries(folder) if Path(entry.path) not in known), f"of {folder}")


def _read_archive(path: Path, reading: Reading) -> SourceData:
    """Messages name the archive, not the scratch folder."""
    folder, others = archives.unpack(path, reading.scratch)
    reading.leave_out(others, f"as links or devices in {path}")

    def renamed(texts: Sequence[str]) -> list[str]:
        return [text.replace(str(folder), str(path)) for text in texts]

    if files_in(folder, *archives.SUFFIXES) and len(entries(folder)) == 1:
        raise InputError(f"{path} holds only another archive. Unpack it once.")
    try:
        data = _read_folder(folder, reading)
    except InputError as error:
        raise type(error)(*renamed([str(error)])) from error
    reading.notes[:], reading.warnings[:] = renamed(reading.notes), renamed(reading.warnings)
    return replace(
        data, splits={name: replace(own, origin=renamed([own.origin])[0]) for name, own in data.splits.items()}
    )
