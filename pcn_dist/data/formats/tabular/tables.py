"""Makes inputs and labels of tables with a row for each sample. They are read in parts, so memory stays flat.

A new run decides from its training rows how each column is read, and stores those rules as `Description.table`:
  - `features` has a `Feature` for each of `Description.columns`.
  - `numbers` and `targets` are there only if the table has no header. They are the number of its columns, and the
    indices of its targets.

A run that has begun reads every table by its stored rules. If it has none, its columns are all plain numbers.
"""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pcn_dist.data import targets as target_rules
from pcn_dist.data.description import Description
from pcn_dist.data.formats.tabular.csv_text import TextTable
from pcn_dist.data.formats.tabular.table_columns import find_columns, find_targets, match_columns, no_target
from pcn_dist.data.formats.tabular.table_features import Feature, decide_features
from pcn_dist.data.formats.tabular.table_inputs import encode_rows
from pcn_dist.data.formats.tabular.table_parts import Part, Table, no_rows
from pcn_dist.data.formats.tabular.table_targets import TableTargets, parse_targets, read_targets
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit
from pcn_dist.data.splits import assign_rows
from pcn_dist.errors import InputError

_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def read_csv_tables(paths: Mapping[str, Path], reading: Reading) -> SourceData:
    """Read a text file for each split. The others have a header if the training table has one."""
    has_header = reading.config.header if reading.run is None else _had_header(reading.run)
    train = TextTable(paths["train"], reading, has_header=has_header)
    others = {
        split: TextTable(path, reading, has_header=train.has_header)
        for split, path in paths.items()
        if split != "train"
    }
    if not train.has_header:
        for table in others.values():
            _number_like_training(table, len(train.header), _target_columns(train, reading))
    return read_tables({"train": train, **others}, reading)


def read_tables(tables: Mapping[str, Table], reading: Reading, class_names: Sequence[str] | None = None) -> SourceData:
    """Read a table for each split. `class_names` names the labels 0, 1, ..., where the format stores such names."""
    train = tables["train"]
    target_columns = _target_columns(train, reading)
    # The labels come first: they tell which rows are trained on, and those rows decide the features.
    data = read_labels(tables, [train.header[column] for column in target_columns], class_names, reading)
    if reading.run is None:
        columns, rules = _decide_rules(train, target_columns, _is_training_row(data, reading), reading)
        data = replace(data, columns=columns, table=rules)
    else:
        data = replace(data, columns=reading.run.columns, table=reading.run.table)

    splits = {}
    for split, table in tables.items():
        splits[split] = replace(data.splits[split], inputs=_read_inputs(table, data.columns, data.table, reading))
    return replace(data, splits=splits)


def read_new_csv(path: Path, run: Description, reading: Reading) -> np.ndarray:
    """Return the rows of a text file as inputs for a trained run."""
    table = TextTable(path, reading, has_header=_had_header(run))
    if run.table and not table.has_header:
        _number_like_training(table, run.table["numbers"], run.table["targets"])
    return read_new_rows(table, run, reading)


def read_new_rows(table: Table, run: Description, reading: Reading) -> np.ndarray:
    """Return the rows of a table as inputs for a trained run."""
    return _read_inputs(table, run.columns, run.table, reading)


def _had_header(run: Description) -> bool:
    """Whether the run's training table had a header. Only the rules of one without have the key `numbers`."""
    return run.table is None or "numbers" not in run.table


def _read_inputs(table: Table, columns: Sequence[str], rules: Mapping[str, Any] | None, reading: Reading) -> np.ndarray:
    features = rules["features"] if rules else [Feature()] * len(columns)
    return encode_rows(table, columns, features, reading)


def _number_like_training(table: TextTable, train_width: int, target_columns: Sequence[int]) -> None:
    """Name the columns of a table with no header. It has all of the training table's, or all but the targets."""
    width = len(table.header)
    if width not in (train_width, train_width - len(target_columns)):
        raise InputError(f"{table.path} has {width} columns, but the training table has {train_width}, and no header.")
    if width < train_width:
        table.header = [str(column) for column in range(train_width) if column not in target_columns]


def _target_columns(train: Table, reading: Reading) -> list[int]:
    """Return the training table's target columns. With no header, and none named, the target is the last."""
    columns = find_targets(train.header, reading.config, train.path)
    if columns:
        return columns
    if not reading.needs_labels:
        if reading.run and reading.run.table:
            return reading.run.table.get("targets", [])
        return []
    if train.has_header:
        raise no_target(train.header, train.path)
    last = len(train.header) - 1
    reading.warn(f"The last column, {last}, is taken for the target. data.target_column names another, from 0.")
    return [last]


def read_labels(
    tables: Mapping[str, Table], target_names: list[str], class_names: Sequence[str] | None, reading: Reading
) -> SourceData:
    """Return the data with its labels. Its inputs have the right number of rows, and no columns yet."""
    cells = {}
    for split, table in tables.items():
        try:
            columns = match_columns(target_names, table.header, table.path)
        except InputError:  # a competition's test table has no targets
            columns = []
        cells[split] = _read_cells(table, columns)
    targets = _targets_from_cells(cells, tables["train"], target_names, reading)

    splits = {}
    for split, table in tables.items():
        labels, is_labelled = targets.labels.get(split, (None, None))
        splits[split] = SourceSplit(str(table.path), np.empty((len(cells[split]), 0)), labels, is_labelled)
    if class_names:
        return SourceData(splits, names=class_names)
    # Outputs that are not the classes of one column go by the names of their columns.
    is_named_by_columns = len(target_names) > 1 or _are_values(targets, reading)
    return SourceData(
        splits,
        names=target_names if is_named_by_columns else None,
        spellings=targets.spellings,
        are_quantities=targets.are_quantities,
    )


def _targets_from_cells(
    cells: Mapping[str, np.ndarray], train: Table, target_names: Sequence[str], reading: Reading
) -> TableTargets:
    """Read the targets of the splits that have any. Faulty ones are dropped, if the model needs no labels."""
    cells = {split: split_cells for split, split_cells in cells.items() if split_cells.shape[1] > 0}
    try:
        if reading.run is not None and reading.run.table is None:  # it began with no corrections of spellings
            return TableTargets(parse_targets(cells, train.number_format))
        return read_targets(cells, train.number_format, ", ".join(target_names), reading)
    except LabelError as error:
        if reading.needs_labels:
            raise LabelError(f"{train.path}: {error}") from error
        return TableTargets({})


def _are_values(targets: TableTargets, reading: Reading) -> bool:
    """Whether the targets are numbers to regress on."""
    are_real = "train" in targets.labels and targets.labels["train"].values.dtype.kind == "f"
    are_whole = bool(targets.spellings)  # only a single column of whole numbers has spellings
    return are_real or targets.are_quantities or (are_whole and reading.config.targets == "values")


def _read_cells(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Return these columns as [rows, columns] of text. With no columns, that still tells the number of rows."""
    # The first column is read too, since a row of totals would say so there.
    first_column = next((column for column in range(len(table.header)) if column not in table.unusable), 0)
    chunks = []
    last_part = None
    for part in table.parts([*columns, first_column]):
        chunk = np.empty((len(part.lines), len(columns)), object)
        for index in range(len(columns)):
            chunk[:, index] = _cells_of(part, index)
        chunks.append(chunk.astype(str))
        last_part = part
    if last_part is None:
        raise no_rows(table.path)
    cells = np.concatenate(chunks)
    if _ends_in_totals(last_part, cells):
        raise InputError(
            f"{table.path}, line {last_part.lines[-1]}: this looks like a row of totals, not a sample. Remove it."
        )
    return cells


def _cells_of(part: Part, index: int) -> np.ndarray:
    texts = part.texts(index)
    return np.array(texts.distinct, object)[texts.indices]


def _ends_in_totals(last_part: Part, target_cells: np.ndarray) -> bool:
    """Whether a table's last row has a word such as "Total", which no other row has."""
    for index, column in enumerate(last_part.columns):
        cells = _cells_of(last_part, index)
        last_cell = cells[-1]
        if not pa.types.is_string(column.type) or not _TOTALS.fullmatch(last_cell):
            continue
        if (cells == last_cell).sum() == 1 and (target_cells == last_cell).sum() <= 1:
            return True
    return False


def _is_training_row(data: SourceData, reading: Reading) -> np.ndarray:
    """Mark the training table's rows that are neither held out of training nor dropped for want of a target."""
    # The splits are made again later, and give their messages then. These go to lists that are thrown away.
    quiet = replace(reading, notes=[], warnings=[])
    all_rows = np.arange(data.splits["train"].inputs.shape[0])
    training_rows = all_rows
    with contextlib.suppress(InputError):  # raised again when the splits are made, after any fault of a column
        targets = target_rules.read_targets(data, quiet, reading.config.targets)
        _, training_rows = assign_rows(data, targets, quiet)["train"]
    return np.isin(all_rows, training_rows)


def _decide_rules(
    train: Table, target_columns: list[int], is_training: np.ndarray, reading: Reading
) -> tuple[list[str], dict[str, Any]]:
    """Return the names of the columns that become features, and the rules that a new run stores."""
    ignored = find_columns(reading.config.ignore_columns, train.header, "data.ignore_columns", train.path)
    candidates = sorted(set(range(len(train.header))) - {*ignored, *target_columns})
    features = decide_features(train, candidates, is_training, reading)
    rules: dict[str, Any] = {"features": list(features.values())}
    if not train.has_header:
        rules["numbers"] = len(train.header)
        rules["targets"] = target_columns
    return [train.header[column] for column in features], rules
