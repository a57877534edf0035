"""Tables with a row for each sample, as CSV or Parquet. They are read in parts, so memory stays flat."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pcn_dist.data import targets as target_rules
from pcn_dist.data.description import Description
from pcn_dist.data.formats.tabular import table_features
from pcn_dist.data.formats.tabular.csv_text import TextTable
from pcn_dist.data.formats.tabular.table_columns import TargetCells, columns_named, find_column, find_targets, no_target
from pcn_dist.data.formats.tabular.table_parts import Table
from pcn_dist.data.formats.tabular.table_targets import TableTargets, read_targets
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit
from pcn_dist.data.splits import assign_rows
from pcn_dist.errors import InputError

_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def read_csv_tables(paths: Mapping[str, Path], reading: Reading) -> SourceData:
    """One file for each split."""
    has_header = reading.config.header if reading.run is None else "numbers" not in (reading.run.table or {})
    train = TextTable(paths["train"], reading, has_header)
    others = {name: TextTable(path, reading, train.has_header) for name, path in paths.items() if name != "train"}
    return read_tables(
        {"train": train} | {name: _numbered_as(train, own, reading) for name, own in others.items()}, reading
    )


def read_tables(tables: Mapping[str, Table], reading: Reading, class_names: Sequence[str] | None = None) -> SourceData:
    """Data for a run that has begun is read by the rules stored with it. A run with none has columns of numbers."""
    train, run = tables["train"], reading.run
    target_columns = _target_columns(train, reading)
    names = [train.header[column] for column in target_columns]
    cells, counts = dict[str, np.ndarray](), dict[str, int]()
    for split, table in tables.items():
        own: list[int] = []
        with contextlib.suppress(InputError):  # a competition's test table has none
            own = columns_named(names, table.header, table.path)
        found = _cells(table, own)
        counts[split] = len(found)
        cells |= {split: found} if own else {}
    targets = TableTargets({})
    try:
        if run is not None and run.table is None:
            targets = TableTargets(TargetCells(train.numbers).parse_all(cells))
        else:
            targets = read_targets(cells, train.numbers, ", ".join(names), reading)
    except LabelError as error:
        if reading.needs_labels:
            raise LabelError(f"{train.path}: {error}") from error
    is_real = "train" in targets.labels and targets.labels["train"][0].dtype.kind == "f"
    is_values = targets.are_quantities or is_real or (reading.config.targets == "values" and targets.spellings)
    splits = {
        split: SourceSplit(str(table.path), np.empty((counts[split], 0)), *targets.labels.get(split, (None, None)))
        for split, table in tables.items()
    }
    data = SourceData(
        splits,
        class_names or (names if len(names) > 1 or is_values else None),
        spellings=None if class_names else targets.spellings,
        are_quantities=targets.are_quantities and not class_names,
    )
    if run is None:
        ignored = {
            find_column(name, train.header, "data.ignore_columns", train.path) for name in reading.config.ignore_columns
        }
        rest = sorted(set(range(len(train.header))) - ignored - set(target_columns))
        decided = table_features.decide(train, rest, _training_rows(data, reading), reading)
        numbers = {} if train.has_header else {"numbers": len(train.header), "targets": target_columns}
        data = replace(
            data, columns=[train.header[c] for c in decided], table={"features": [*decided.values()], **numbers}
        )
    else:
        data = replace(data, columns=run.columns, table=run.table)
    features = data.table["features"] if data.table else [{}] * len(data.columns)
    inputs = {split: table_features.encode(table, data.columns, features, reading) for split, table in tables.items()}
    return replace(data, splits={split: replace(own, inputs=inputs[split]) for split, own in splits.items()})


def read_new_csv(path: Path, run: Description, reading: Reading) -> np.ndarray:
    rules = run.table or {}
    table = TextTable(path, reading, "numbers" not in rules)
    if "numbers" in rules:
        _number_columns(table, rules["numbers"], rules["targets"])
    return read_new_rows(table, run, reading)


def read_new_rows(table: Table, run: Description, reading: Reading) -> np.ndarray:
    return table_features.encode(
        table, run.columns, run.table["features"] if run.table else [{}] * len(run.columns), reading
    )


def _numbered_as(train: TextTable, table: TextTable, reading: Reading) -> TextTable:
    if not train.has_header:
        _number_columns(table, len(train.header), _target_columns(train, reading))
    return table


def _number_columns(table: TextTable, width: int, targets: Sequence[int]) -> None:
    """A table with no header has all of the training table's columns, or all but its targets."""
    if len(table.header) not in (width, width - len(targets)):
        raise InputError(
            f"{table.path} has {len(table.header)} columns, but the training table has {width}, and no header."
        )
    if len(table.header) < width:
        table.header = [str(column) for column in range(width) if column not in targets]


def _target_columns(table: Table, reading: Reading) -> list[int]:
    found = find_targets(table.header, reading.config, table.path)
    if found or not reading.needs_labels:
        return found if found or not reading.run or not reading.run.table else reading.run.table.get("targets", [])
    if table.has_header:
        raise no_target(table.header, table.path)
    last = len(table.header) - 1
    reading.warn(f"The last column, {last}, is taken for the target. data.target_column names another, from 0.")
    return [last]


def _cells(table: Table, columns: Sequence[int]) -> np.ndarray:
    """[rows, columns] of text."""
    parts, last = [], None
    first = next((column for column in range(len(table.header)) if column not in table.unusable), 0)
    for last in table.parts([*columns, first]):
        own = [np.array(texts, object)[which] for texts, which in map(last.texts, range(len(columns) + 1))]
        parts.append(np.stack(own[:-1], axis=1).astype(str) if columns else np.empty((len(last.lines), 0), str))
    if not parts:
        raise InputError(f"{table.path} has no rows of data below a header.")
    assert last is not None
    cells = np.concatenate(parts)
    for index, column in enumerate(own):
        is_lone = (column == column[-1]).sum() == 1 and (cells == column[-1]).sum() <= 1
        if pa.types.is_string(last.columns[index].type) and _TOTALS.fullmatch(column[-1]) and is_lone:
            raise InputError(
                f"{table.path}, line {last.lines[-1]}: this looks like a row of totals, not a sample. Remove it."
            )
    return cells


def _training_rows(data: SourceData, reading: Reading) -> np.ndarray:
    """Those that are neither held out as the test split nor dropped for want of a target."""
    quiet = replace(reading, notes=[], warnings=[])
    rows = every = np.arange(data.splits["train"].inputs.shape[0])
    with contextlib.suppress(InputError):  # raised again when the splits are made, after any fault of a column
        rows = assign_rows(data, target_rules.read_targets(data, quiet, reading.config.targets), quiet)["train"][1]
    return np.isin(every, rows)
