"""The labels of image files: from their class folders, or from a table such as `labels.csv`."""

import os
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from pcn_dist.data.formats import names
from pcn_dist.data.formats.tabular.csv_text import SUFFIXES, TextTable
from pcn_dist.data.formats.tabular.table_columns import TargetCells, find_targets
from pcn_dist.data.source_data import LabelError, Reading, some_of
from pcn_dist.errors import InputError

_TINY_IMAGENET = "val_annotations.txt"
_OTHER_TARGET_NAMES = ("labels", "class", "category", "class_name", "y")


class LabelledFiles(NamedTuple):
    paths: list[str]
    labels: np.ndarray | None
    is_labelled: np.ndarray | None = None


class Labelled(NamedTuple):
    splits: dict[str, LabelledFiles]
    tables: list[str]  # those that were used
    names: list[str] | None = None  # of several target columns


class _Row(NamedTuple):
    cells: list[str]
    split: str | None


def label(
    splits: Mapping[str, tuple[list[str], list[str]]], root: Path, others: Sequence[str], reading: Reading
) -> Labelled:
    """`splits` has the files and their folders' classes. `others` is all else that lies there."""
    by_folder = {name: _from_folders(*listed) for name, listed in splits.items()}
    tables = [path for path in others if path.lower().endswith((*SUFFIXES, _TINY_IMAGENET))]
    # Class folders are the labels, unless the config asks for a column.
    wanted = [n for n, (_, classes) in splits.items() if len(set(classes) - {""}) < 2 or reading.config.target_column]
    rows: dict[str, _Row] = {}
    used, target_names, cells = list[str](), None, TargetCells()
    for table in tables if wanted else ():
        own = [name for name in wanted if name == names.split_of(os.path.relpath(table, root))] or wanted
        try:
            found = _read_table(Path(table), [path for name in own for path in splits[name][0]], reading)
        except InputError as error:
            if reading.needs_labels and (names.role_of(Path(table).stem) or reading.config.target_column):
                raise LabelError(str(error)) from error
            reading.note(str(error))
            continue
        if found is not None:
            rows, used, target_names, cells = rows | found[0], [*used, table], found[1], found[2]
    if not used:
        return Labelled(by_folder, [])
    files = {name: list(splits[name][0]) for name in wanted if any(path in rows for path in splits[name][0])}
    if list(splits) == ["train"] and "train" in files and any(row.split for row in rows.values()):
        everything, files = files["train"], {}
        for path in everything:
            files.setdefault(rows[path].split or "train" if path in rows else "train", []).append(path)
        if "train" not in files:
            raise InputError(f"{used[0]} puts no image in the train split.")
    blank = [""] * len(next(iter(rows.values())).cells)
    parsed = cells.parse_all(
        {name: [rows[p].cells if p in rows else blank for p in paths] for name, paths in files.items()}
    )
    from_tables = {name: LabelledFiles(paths, *parsed[name]) for name, paths in files.items()}
    if any(own.labels is not None for name, own in by_folder.items() if name not in files):  # whose classes are text
        from_tables = {
            n: own._replace(labels=np.array([rows[p].cells[0] if p in rows else "" for p in own.paths]))
            for n, own in from_tables.items()
        }
    return Labelled(by_folder | from_tables, used, target_names)


def _from_folders(paths: list[str], classes: list[str]) -> LabelledFiles:
    labels = np.array(classes)
    return LabelledFiles(paths, labels, labels != "") if classes else LabelledFiles(paths, None)


def _read_table(
    path: Path, files: Sequence[str], reading: Reading
) -> tuple[dict[str, _Row], list[str] | None, TargetCells] | None:
    """None if it names none of the files."""
    if path.name == _TINY_IMAGENET:
        header, lines = (
            ["file", "label"],
            [line.split("\t")[:2] for line in path.read_text().splitlines() if line.strip()],
        )
        cells = TargetCells()
    else:
        table = TextTable(path, reading)
        header, lines, cells = table.header, [row for _, row in table.rows()], TargetCells(table.numbers)
    lookup = _lookup(files, path.parent)
    matches = [sum(_key(line[column]) in lookup for line in lines) for column in range(len(header))]
    if not lines or max(matches) == 0:
        return None
    # Class numbers may match file names too, but they repeat.
    file_column = max(range(len(header)), key=lambda c: len({_key(line[c]) for line in lines} & lookup.keys()))
    if _key(header[file_column]) in lookup:  # it has no header
        header, lines = [f"column {number + 1}" for number in range(len(header))], [header, *lines]
    lowered = [name.lower() for name in header]
    split_column = next((lowered.index(name) for name in ("split", "set", "subset") if name in lowered), None)
    rest = [column for column in range(len(header)) if column not in (file_column, split_column) and header[column]]
    targets = (
        find_targets(header, reading.config, path) or [c for c in rest if lowered[c] in _OTHER_TARGET_NAMES][:1] or rest
    )
    if len(targets) != 1 and targets is rest:
        raise InputError(
            f"{path} has no column named label or target. Name one of {some_of(header)} in data.target_column."
        )
    reading.leave_out((header[c] for c in rest if c not in targets), f"of the columns of {path}")
    rows, missing = dict[str, _Row](), []
    for line in lines:
        file = lookup.get(_key(line[file_column]), "")
        split = None if split_column is None else names.split_of(line[split_column])
        row = _Row([line[column] for column in targets], "test" if split == "held out" else split)
        if file is None:
            raise InputError(f"{path}: {line[file_column]} could be any of several images. Give its folder too.")
        if not file:
            missing.append(line[file_column])
        elif rows.setdefault(file, row) != row:
            raise InputError(f"{path} lists {line[file_column]} twice, with different labels.")
    reading.leave_out(missing, f"of {path}, since there is no such image")
    return rows, [header[column] for column in targets] if len(targets) > 1 else None, cells


def _lookup(files: Sequence[str], beside: Path) -> dict[str, str | None]:
    """Each way in which a table may name a file. None where that could mean several."""
    lookup: dict[str, str | None] = {}
    for file in files:
        parts = PurePosixPath(os.path.relpath(file, beside)).parts
        endings = ["/".join(parts[start:]) for start in range(len(parts))]
        for key in {_key(name) for name in (file, *endings, *(ending.rpartition(".")[0] for ending in endings))}:
            lookup[key] = None if key in lookup else file
    return lookup


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./").lower()
