"""Tells which format the data at a path has, and hands it to that format's reader.

A file is known by its suffix. A folder is tried as each format in turn, and each `_try_...` function returns None if
the folder is not of its format.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pcn_dist.data.formats import archives, array_files, cifar, compression, hdf5, names
from pcn_dist.data.formats.files import entries, files_below, files_in, is_image, subfolders, walk
from pcn_dist.data.formats.image_folders import read_sample_folder
from pcn_dist.data.formats.named_arrays import from_named_arrays
from pcn_dist.data.formats.numbered_files import warn_of_missing_shards
from pcn_dist.data.formats.tabular import arrow_tables, csv_text
from pcn_dist.data.formats.tabular.tables import read_csv_tables
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit, some_of
from pcn_dist.errors import InputError

_CONTAINER_SUFFIXES = (".npz", *hdf5.SUFFIXES)  # of files that hold several named arrays
_ARRAY_SUFFIXES = (".npy", *_CONTAINER_SUFFIXES)
_SPREADSHEET_SUFFIXES = (".xls", ".xlsx", ".ods")
_HUGGING_FACE_FILES = ("dataset_dict.json", "dataset_info.json", "state.json", "README.md")
_MOST_ILLUSTRATIONS = 4  # more images than this are the data, even beside arrays or tables
_MOST_NAMED_ARRAYS = 12  # more `.npy` files than this are a sample each


def read_path(path: Path, reading: Reading) -> SourceData:
    """Read the data in a file or a folder, whatever its format."""
    name = path.name.lower()
    if path.is_dir():
        return _read_folder(path, reading)
    if name.endswith(archives.SUFFIXES):
        return _read_archive(path, reading)
    if name.endswith(".npy"):
        return SourceData({"train": SourceSplit(str(path), array_files.read_npy(path), labels=None)})
    if name.endswith(_CONTAINER_SUFFIXES):
        return from_named_arrays(arrays_in(path, reading), str(path), reading)
    if name.endswith((*csv_text.SUFFIXES, *csv_text.OTHER_SUFFIXES)):
        return read_csv_tables({"train": path}, reading)
    if name.endswith(arrow_tables.SUFFIXES):
        return arrow_tables.read_arrow_tables({"train": [path]}, reading)
    message = (
        f"data.source {path} is of no known format. It can be a folder, a zip or tar archive, or an .npz, .npy, "
        ".h5, .csv, .tsv, .data or .parquet file, or with data.context a text, such as a .txt, .md or .jsonl."
    )
    if name.endswith(_SPREADSHEET_SUFFIXES):
        message += " Save the sheet as CSV."
    raise InputError(message)


def arrays_in(path: Path, reading: Reading) -> dict[str, Callable[[], Any]]:
    """Return a function for each array of an `.npz` or HDF5 file, by name, that loads it."""
    if path.suffix.lower() == ".npz":
        return array_files.npz_readers(path, reading.scratch)
    arrays = hdf5.arrays_in(path)  # these are lazy already
    return {name: functools.partial(arrays.get, name) for name in arrays}


def _read_folder(folder: Path, reading: Reading) -> SourceData:
    # The order matters, since a folder may fit several formats, and the first that fits is taken.
    attempts = (
        _try_idx,
        _try_cifar,
        _try_inner_folder,
        _try_images,
        _try_arrays,
        _try_arrow_tables,
        _try_csv_tables,
        _try_lone_archive,
    )
    for attempt in attempts:
        data = attempt(folder, reading)
        if data is not None:
            return data
    return read_sample_folder(folder, reading)  # a `.npy` for each sample, or else it says what is missing


def _try_idx(folder: Path, reading: Reading) -> SourceData | None:
    """Read a folder of files in MNIST's format."""
    paths = array_files.idx_files(folder)
    if not paths:
        return None
    gzipped_twins = [Path(f"{path}.gz") for path in paths.values()]
    _warn_of_unused(folder, [*paths.values(), *gzipped_twins], reading)
    readers = {name: functools.partial(array_files.read_idx, path, reading.scratch) for name, path in paths.items()}
    return from_named_arrays(readers, str(folder), reading)


def _try_cifar(folder: Path, reading: Reading) -> SourceData | None:
    files = cifar.batch_files(folder)
    if files is None:
        return None
    return cifar.read_cifar(folder, files, reading)


def _try_inner_folder(folder: Path, reading: Reading) -> SourceData | None:
    """Read the one subfolder that holds all of the data, as torchvision's `MNIST` or an archive's top folder does."""
    inner = _torchvision_folder(folder, reading) or _lone_subfolder(folder)
    if inner is None:
        return None
    _warn_of_unused(folder, [inner], reading)
    return _read_folder(inner, reading)


def _torchvision_folder(folder: Path, reading: Reading) -> Path | None:
    """Return the subfolder that holds a download of torchvision's. `data.subset` chooses among several."""
    downloads = [child for child in subfolders(folder) if _is_torchvision_download(child)]
    if not downloads:
        return None
    chosen = _in_subset(downloads, reading) or downloads
    if len(chosen) > 1:
        listed = some_of([child.name for child in downloads])
        raise InputError(f"{folder} holds several data sets: {listed}. Name one in data.source.")
    return chosen[0]


def _is_torchvision_download(folder: Path) -> bool:
    if folder.name.lower().startswith("cifar"):
        return cifar.batch_files(folder) is not None
    raw = folder if folder.name == "raw" else folder / "raw"
    return raw.is_dir() and bool(array_files.idx_files(raw))


def _lone_subfolder(folder: Path) -> Path | None:
    """Return the only subfolder, if no data lies beside it and it is neither a split nor a class."""
    children = subfolders(folder)
    if len(children) != 1 or names.split_of(children[0].name):
        return None
    data_files = files_in(folder, *csv_text.SUFFIXES, *arrow_tables.SUFFIXES, *_ARRAY_SUFFIXES)
    if data_files or any(map(is_image, entries(folder))):
        return None
    child = children[0]
    has_images = any(map(is_image, entries(child)))
    may_be_a_class = has_images and not files_in(child, *csv_text.SUFFIXES) and not subfolders(child)
    return None if may_be_a_class else child


def _try_images(folder: Path, reading: Reading) -> SourceData | None:
    """Read a folder of images, unless they are only a few that illustrate arrays or tables."""
    if not any(map(is_image, walk(folder))):
        return None
    has_arrays = bool(files_in(folder, *_ARRAY_SUFFIXES))
    has_other_data = has_arrays or any(entry.name.endswith(arrow_tables.SUFFIXES) for entry in walk(folder))
    if has_other_data and sum(map(is_image, walk(folder))) <= _MOST_ILLUSTRATIONS:
        return None
    return read_sample_folder(folder, reading)


def _try_arrays(folder: Path, reading: Reading) -> SourceData | None:
    """Read arrays that are stored as `x_train.npy`, as `train/x.npy`, or as `x` in `train.npz`."""
    split_folders = [child for child in subfolders(folder) if names.split_of(child.name)]
    paths = [path for parent in (folder, *split_folders) for path in files_in(parent, *_ARRAY_SUFFIXES)]
    readers: dict[str, Callable[[], Any]] = {}
    for path in paths:
        stem = str(path.relative_to(folder).with_suffix(""))
        if path.suffix.lower() == ".npy":
            readers[stem] = functools.partial(array_files.read_npy, path)
        elif len(paths) == 1:
            readers |= arrays_in(path, reading)
        else:
            readers |= {f"{stem}/{name}": read for name, read in arrays_in(path, reading).items()}

    all_are_npy = all(path.suffix == ".npy" for path in paths)
    are_samples = all_are_npy and len(readers) > _MOST_NAMED_ARRAYS and not reading.config.subset
    if not readers or are_samples:
        return None
    _warn_of_unused(folder, [*paths, *split_folders], reading)
    return from_named_arrays(readers, str(folder), reading)


def _try_arrow_tables(folder: Path, reading: Reading) -> SourceData | None:
    """Read the Parquet or Arrow files at any depth below a folder."""
    paths = files_below(folder, *arrow_tables.SUFFIXES)
    if not paths:
        return None
    top_names = {path.relative_to(folder).parts[0] for path in paths}
    _warn_of_unused(folder, [folder / name for name in (*top_names, *_HUGGING_FACE_FILES)], reading)
    return arrow_tables.read_arrow_tables(arrow_tables.files_by_split(paths, folder, reading), reading)


def _try_csv_tables(folder: Path, reading: Reading) -> SourceData | None:
    """Read a table for each split. Beside `.npy` files, a table would be their labels instead."""
    paths = _in_subset(files_in(folder, *csv_text.SUFFIXES), reading)
    if not paths or any(entry.name.endswith(".npy") for entry in walk(folder)):
        return None
    originals = compression.without_packed_copies(paths, reading)
    splits, left_over = names.by_split(((path.name.partition(".")[0], path) for path in originals), folder)
    if "train" in splits:
        train = splits.pop("train")
    elif len(left_over) == 1:
        train = left_over[0]
    else:
        raise InputError(
            f"{folder} has no table that is named for the train split. Name one in data.source: {some_of(paths)}."
        )
    splits = {"train": train, **splits}
    copies = set(paths) - set(originals)
    _warn_of_unused(folder, [*splits.values(), *copies], reading)
    warn_of_missing_shards(list(splits.values()), folder, reading)
    return read_csv_tables(splits, reading)


def _try_lone_archive(folder: Path, reading: Reading) -> SourceData | None:
    paths = files_in(folder, *archives.SUFFIXES)
    if len(paths) != 1 or subfolders(folder):
        return None
    return _read_archive(paths[0], reading)


def _read_archive(path: Path, reading: Reading) -> SourceData:
    """Unpack an archive and read it as a folder. Messages name the archive, not the scratch folder."""
    with archives.as_folder(path, reading) as folder:
        data = _read_folder(folder, reading)
    splits = {
        name: replace(split, origin=split.origin.replace(str(folder), str(path))) for name, split in data.splits.items()
    }
    return replace(data, splits=splits)


def _in_subset(paths: Iterable[Path], reading: Reading) -> list[Path]:
    """Return the paths whose names contain `data.subset`, which is all of them if that is unset."""
    subset = (reading.config.subset or "").lower()
    return [path for path in paths if subset in path.name.lower()]


def _warn_of_unused(folder: Path, used: Iterable[Path], reading: Reading) -> None:
    used_paths = set(used)
    unused = [entry.name for entry in entries(folder) if Path(entry.path) not in used_paths]
    reading.leave_out(unused, f"of {folder}")
