"""CSV tables with a row for each sample, read in parts."""

import contextlib
import re
import tempfile
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.formats.csv_text import TextTable
from pcn_dist.data.formats.table_columns import MISSING, TargetCells, choose_columns, columns_named
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit
from pcn_dist.errors import InputError

_CELLS_AT_ONCE = 100_000
_LOOKED_AT = 200
_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def read_csv_tables(paths: Mapping[str, Path], reading: Reading) -> SourceData:
    """One file for each split."""
    tables = {name: TextTable(path, reading) for name, path in paths.items()}
    train = tables["train"]
    _check_header(train)
    opening = [cells for _, cells in islice(train.rows(), _LOOKED_AT)]
    is_numeric = [
        any(train.numbers.parse(cell) is not None for cell in column) for column in zip(*opening, strict=True)
    ]
    if not opening:
        raise InputError(f"{train.path} has no rows of data below a header.")
    features, targets = (
        [train.header[c] for c in part] for part in choose_columns(train.header, is_numeric, train.path, reading)
    )
    inputs, cells = {}, dict[str, Any]()
    for name, table in tables.items():
        own_targets: list[int] = []
        with contextlib.suppress(InputError):  # a competition's test table has none
            own_targets = columns_named(targets, table.header, table.path)
        inputs[name], own = read_rows(table, columns_named(features, table.header, table.path), own_targets)
        cells |= {name: own} if own_targets else {}
    labels: Mapping[str, tuple[np.ndarray, np.ndarray]] = {}
    try:
        labels = TargetCells(train.numbers).parse_all(cells)
    except LabelError as error:
        if reading.needs_labels:
            raise LabelError(f"{train.path}: {error}") from error
    splits = {name: SourceSplit(str(paths[name]), inputs[name], *labels.get(name, (None, None))) for name in tables}
    return SourceData(splits, names=_target_names(targets, labels), columns=features)


def read_rows(table: TextTable, features: Sequence[int], targets: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The features, mapped from a scratch file, and the cells of the targets."""
    rows, parts, last = table.rows(), [], (0, [""])
    with tempfile.NamedTemporaryFile(dir=table.reading.scratch, delete=False) as file:
        while part := list(islice(rows, max(_CELLS_AT_ONCE // len(table.header), 1))):
            file.write(_as_numbers(table, part, features).tobytes())
            parts.append(np.array([[cells[column] for column in targets] for _, cells in part], str))
            last = part[-1]
    if not parts:
        raise InputError(f"{table.path} has no rows of data below a header.")
    cells = np.concatenate(parts)
    if any(_TOTALS.fullmatch(cell) and (cells == cell).sum() <= 1 for cell in last[1]):
        raise InputError(f"{table.path}, line {last[0]}: this looks like a row of totals, not a sample. Remove it.")
    return np.memmap(file.name, np.float64, "r", shape=(len(cells), len(features))), cells


def _as_numbers(table: TextTable, rows: Sequence[tuple[int, list[str]]], features: Sequence[int]) -> np.ndarray:
    chosen = [[cells[column] for column in features] for _, cells in rows]
    if table.numbers.decimal == "." and not any("_" in "".join(cells) for cells in chosen):
        with contextlib.suppress(ValueError):
            if np.isfinite(values := np.array(chosen, np.float64)).all():
                return values
    known = {cell: table.numbers.parse(cell) for cell in {cell for cells in chosen for cell in cells}}
    for (line, _), cells in zip(rows, chosen, strict=True) if None in known.values() else ():
        for column, cell in zip(features, cells, strict=True):
            if known[cell] is None:
                mark = "comma" if table.numbers.decimal == "," else "point"
                problem = (
                    "has no value"
                    if cell.lower() in MISSING
                    else f"has {cell!r}, which is not a number with a decimal {mark}"
                )
                raise InputError(
                    f"{table.path}, line {line}: the column {table.header[column]} {problem}. Correct it, "
                    "or name the column in data.ignore_columns."
                )
    return np.array([[known[cell] for cell in cells] for cells in chosen], np.float64)


def _check_header(table: TextTable) -> None:
    is_counting = table.header == [str(number) for number in range(len(table.header))]  # as pandas names columns
    if not is_counting and all(table.numbers.parse(name) is not None for name in table.header):
        raise InputError(
            f"{table.path}, line {table.header_line}: numbers, where a header should name the columns. Add one."
        )


def _target_names(targets: Sequence[str], labels: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Sequence[str] | None:
    """A lone column of whole numbers holds classes, which its name does not name."""
    return targets if len(targets) > 1 or (labels and labels["train"][0].dtype.kind == "f") else None
