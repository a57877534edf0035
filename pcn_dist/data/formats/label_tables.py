"""Finds the labels of sample files: in the names of their class folders, or in a table such as `labels.csv`.

Such a table has a column of file names, one or more of targets, and perhaps one that gives each file's split.
"""

import os
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from pcn_dist.data.formats import names
from pcn_dist.data.formats.tabular import csv_text
from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat
from pcn_dist.data.formats.tabular.table_columns import find_targets
from pcn_dist.data.formats.tabular.table_targets import gaps_among_numbers, parse_targets
from pcn_dist.data.source_data import LabelError, Reading, some_of
from pcn_dist.errors import InputError

_TINY_IMAGENET_TABLE = "val_annotations.txt"
_SPLIT_COLUMNS = ("split", "set", "subset")
_OTHER_TARGET_COLUMNS = ("labels", "class", "category", "class_name", "y")  # where none is named label or target


class FolderSamples(NamedTuple):
    """The files of one split, as its folders hold them."""

    paths: list[str]
    classes: list[str]  # of each file, with "" for one in no class folder. Empty if there are no class folders.


class LabelledFiles(NamedTuple):
    """The files of one split, with a label for each."""

    paths: list[str]
    labels: np.ndarray | None
    is_labelled: np.ndarray | None = None


class Labelling(NamedTuple):
    """The labelled files of all splits."""

    splits: dict[str, LabelledFiles]
    tables: list[str]  # the paths of those that gave labels
    target_names: list[str] | None = None  # if there are several target columns


class _Row(NamedTuple):
    """What a table says of one file."""

    targets: list[str]
    split: str | None


class _LabelTable(NamedTuple):
    path: str
    rows: dict[str, _Row]  # by the path of the file
    target_names: list[str] | None
    number_format: NumberFormat


def label_files(splits: Mapping[str, FolderSamples], root: Path, others: Sequence[str], reading: Reading) -> Labelling:
    """Label each split's files. Tables are looked for among `others`, the paths below `root` that are no samples."""
    from_folders = {split: _label_by_folder(samples) for split, samples in splits.items()}
    # Class folders are the labels, unless the config asks for a column.
    unlabelled = {
        split: samples.paths
        for split, samples in splits.items()
        if reading.config.target_column or len(set(samples.classes) - {""}) < 2
    }
    tables = _read_tables(others, unlabelled, root, reading)
    if not tables:
        return Labelling(from_folders, tables=[])

    rows: dict[str, _Row] = {}
    for table in tables:
        rows |= table.rows
    # The splits of which a table names at least one file.
    listed = {split: paths for split, paths in unlabelled.items() if any(path in rows for path in paths)}
    is_one_folder = list(splits) == ["train"] and "train" in listed
    if is_one_folder and any(row.split for row in rows.values()):
        listed = _split_by_table(listed["train"], rows)
        if "train" not in listed:
            raise InputError(f"{tables[0].path} puts no image in the train split.")

    # The names of class folders are text, so a table's labels beside them must stay text too.
    as_text = any(files.labels is not None for split, files in from_folders.items() if split not in listed)
    from_tables = _label_by_table(listed, rows, tables[-1].number_format, reading, as_text=as_text)
    return Labelling(from_folders | from_tables, [table.path for table in tables], tables[-1].target_names)


def _label_by_folder(samples: FolderSamples) -> LabelledFiles:
    if not samples.classes:
        return LabelledFiles(samples.paths, labels=None)
    labels = np.array(samples.classes)
    return LabelledFiles(samples.paths, labels, is_labelled=labels != "")


def _split_by_table(paths: Sequence[str], rows: Mapping[str, _Row]) -> dict[str, list[str]]:
    """Sort files into the splits that their rows name. Any other file is for training."""
    splits: dict[str, list[str]] = {}
    for path in paths:
        split = rows[path].split if path in rows else None
        splits.setdefault(split or "train", []).append(path)
    return splits


def _label_by_table(
    splits: Mapping[str, list[str]],
    rows: Mapping[str, _Row],
    number_format: NumberFormat,
    reading: Reading,
    *,
    as_text: bool,
) -> dict[str, LabelledFiles]:
    """Label each split's files from their rows. A file with no row is unlabelled."""
    first_row = next(iter(rows.values()))
    blank = _Row(targets=[""] * len(first_row.targets), split=None)
    cells = {split: [rows.get(path, blank).targets for path in paths] for split, paths in splits.items()}
    labelled = {}
    for split, (labels, is_labelled) in parse_targets(cells, number_format, gaps_among_numbers(reading)).items():
        if as_text:
            labels = np.array([targets[0] for targets in cells[split]])
        labelled[split] = LabelledFiles(splits[split], labels, is_labelled)
    return labelled


def _read_tables(
    paths: Sequence[str], unlabelled: Mapping[str, list[str]], root: Path, reading: Reading
) -> list[_LabelTable]:
    """Read those of the `paths` that are tables which name some of the `unlabelled` files."""
    if not unlabelled:
        return []
    tables = []
    for path in paths:
        if not path.lower().endswith((*csv_text.SUFFIXES, _TINY_IMAGENET_TABLE)):
            continue
        split = names.split_of(os.path.relpath(path, root))
        if split is not None and split in unlabelled:  # a table that is named for a split labels that alone
            files = unlabelled[split]
        else:
            files = [file for split_files in unlabelled.values() for file in split_files]
        try:
            table = _read_table(path, files, reading)
        except InputError as error:
            has_name_of_labels = names.role_of(Path(path).stem) or path.endswith(_TINY_IMAGENET_TABLE)
            is_meant_as_labels = has_name_of_labels or reading.config.target_column
            if reading.needs_labels and is_meant_as_labels:
                raise LabelError(str(error)) from error
            reading.note(str(error))
            continue
        if table is not None:
            tables.append(table)
    return tables


def _read_table(table_path: str, files: Sequence[str], reading: Reading) -> _LabelTable | None:
    """Read a table's row for each of the files that it names, or return None if it names none."""
    path = Path(table_path)
    header, lines, number_format = _read_cells(path, reading)
    file_by_name = _file_by_name(files, path.parent)
    file_column = _find_file_column(lines, len(header), file_by_name)
    if file_column is None:
        return None
    if _normalised(header[file_column]) in file_by_name:  # the first row is no header
        lines = [header, *lines]
        header = [f"column {number + 1}" for number in range(len(header))]
    split_column = _find_split_column(header)
    target_columns = _find_target_columns(header, (file_column, split_column), path, reading)

    rows: dict[str, _Row] = {}
    absent = []
    for line in lines:
        name = line[file_column]
        key = _normalised(name)
        if key not in file_by_name:
            absent.append(name)
            continue
        file = file_by_name[key]
        if file is None:
            raise InputError(f"{path}: {name} could be any of several images. Give its folder too.")
        row = _Row([line[column] for column in target_columns], _split_of_line(line, split_column))
        if rows.setdefault(file, row) != row:
            raise InputError(f"{path} lists {name} twice, with different labels.")
    reading.leave_out(absent, f"of {path}, since there is no such image")

    target_names = [header[column] for column in target_columns] if len(target_columns) > 1 else None
    return _LabelTable(table_path, rows, target_names, number_format)


def _read_cells(path: Path, reading: Reading) -> tuple[list[str], list[list[str]], NumberFormat]:
    """Return a table's header, the cells of each line below it, and how it spells numbers."""
    if path.name == _TINY_IMAGENET_TABLE:
        return ["file", "label"], _read_tiny_imagenet_cells(path), NumberFormat()
    table = csv_text.TextTable(path, reading)
    lines = list(table.rows())
    return table.header, lines, table.number_format


def _read_tiny_imagenet_cells(path: Path) -> list[list[str]]:
    """Return the file's name and the label on each line. The numbers of a box may follow them."""
    lines = []
    for number, line in enumerate(path.read_text().splitlines(), start=1):
        if not line.strip():
            continue
        cells = line.split("\t")
        if len(cells) < 2:
            raise InputError(f"{path}, line {number}, should hold a file's name, a tab and a label, but has no tab.")
        lines.append(cells[:2])
    return lines


def _find_file_column(lines: Sequence[list[str]], width: int, file_by_name: Mapping[str, str | None]) -> int | None:
    """Return the column with the most different file names. Class numbers may match some too, but they repeat."""
    matches = []
    for column in range(width):
        cells = {_normalised(line[column]) for line in lines}
        matches.append(len(cells & file_by_name.keys()))
    if not any(matches):
        return None
    return matches.index(max(matches))


def _find_split_column(header: Sequence[str]) -> int | None:
    lower_header = [name.lower() for name in header]
    for name in _SPLIT_COLUMNS:
        if name in lower_header:
            return lower_header.index(name)
    return None


def _find_target_columns(header: Sequence[str], taken: Sequence[int | None], path: Path, reading: Reading) -> list[int]:
    """Return the columns that are named as targets, or else the only one that is not `taken`. Warn of the others."""
    free = [column for column, name in enumerate(header) if name and column not in taken]
    targets = find_targets(header, reading.config, path)
    if not targets:
        likely = [column for column in free if header[column].lower() in _OTHER_TARGET_COLUMNS]
        targets = likely[:1] or free
        if len(targets) != 1:
            raise InputError(
                f"{path} has no column named label or target. Name one of {some_of(header)} in data.target_column."
            )
    reading.leave_out((header[column] for column in free if column not in targets), f"of the columns of {path}")
    return targets


def _split_of_line(line: Sequence[str], split_column: int | None) -> str | None:
    """Return the split that a line of the table names, if any. `holdout` and the like mean `test`."""
    if split_column is None:
        return None
    split = names.split_of(line[split_column])
    return "test" if split == names.HELD_OUT else split


def _file_by_name(files: Sequence[str], table_folder: Path) -> dict[str, str | None]:
    """Map each name that a table may give a file to that file, or to None if it could mean several.

    `train/cat/1.png` goes by its whole path, and by `cat/1.png` and `1.png`, with or without the suffix.
    """
    file_by_name: dict[str, str | None] = {}
    for file in files:
        parts = PurePosixPath(os.path.relpath(file, table_folder)).parts
        endings = ["/".join(parts[start:]) for start in range(len(parts))]
        without_suffix = [ending.rpartition(".")[0] for ending in endings]
        for name in set(map(_normalised, [file, *endings, *without_suffix])):
            file_by_name[name] = None if name in file_by_name else file
    return file_by_name


def _normalised(name: str) -> str:
    """Return a file's name without what differs between systems: accents' composition, slashes and capitals."""
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./").lower()
