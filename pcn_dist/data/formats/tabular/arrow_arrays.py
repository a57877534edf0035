"""Reads columns of Parquet and Arrow files as arrays, just as they are stored.

This is for tables whose cells hold lists or images. They are arrays in all but their format, so the rules for gaps and
categories in other tables do not apply.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.formats.tabular.arrow_files import Batch, batches_of
from pcn_dist.data.formats.tabular.table_targets import Labels
from pcn_dist.data.source_data import LabelError, Reading
from pcn_dist.errors import InputError


def read_features(paths: Sequence[Path], features: Sequence[str], reading: Reading) -> np.ndarray:
    """Return the named columns side by side as float64 [rows, values], mapped from a scratch file.

    A lone column of nested lists keeps their shape instead.
    """
    row_count = 0
    row_shape = None
    with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
        for batch in batches_of(paths, features, reading):
            values = _join_columns(batch, features)
            if row_shape is None:
                row_shape = values.shape[1:]
            if values.shape[1:] != row_shape:
                raise InputError(f"{batch.path} has rows of the shapes {list(row_shape)} and {list(values.shape[1:])}.")
            file.write(values.tobytes())
            row_count += len(values)
    if row_shape is None:
        raise InputError(f"{paths[0]} has no rows.")
    return np.memmap(file.name, np.float64, mode="r", shape=(row_count, *row_shape))


def read_labels(paths: Sequence[Path], targets: Sequence[str], reading: Reading) -> Labels | None:
    """Return the named columns as labels, or None if no row has any. A null or a NaN leaves its row unlabelled."""
    chunks: list[np.ndarray | None] = []  # None for a batch with no labelled row
    masks = []
    for batch in batches_of(paths, targets, reading):
        columns = [column.to_pylist() for column in batch.columns]
        has_value = np.array([list(map(_has_value, column)) for column in columns])
        is_labelled = np.asarray(has_value.all(axis=0))
        masks.append(is_labelled)
        if not is_labelled.any():
            chunks.append(None)
            continue
        try:
            chunks.append(_label_rows(columns, is_labelled))
        except ValueError as error:
            if reading.needs_labels:
                raise LabelError(
                    f"{batch.path}: the targets have different lengths. Multi-label targets are rows of 0 and 1."
                ) from error
            return None

    placeholder = next((chunk[:1] for chunk in chunks if chunk is not None), None)
    if placeholder is None:
        return None
    filled_chunks = [
        placeholder.repeat(len(mask), axis=0) if chunk is None else chunk
        for chunk, mask in zip(chunks, masks, strict=True)
    ]
    return Labels(np.concatenate(filled_chunks), is_labelled=np.concatenate(masks))


def _has_value(cell: Any) -> bool:
    return cell is not None and cell == cell  # NaN is unequal to itself


def _label_rows(columns: Sequence[list[Any]], is_labelled: np.ndarray) -> np.ndarray:
    """Return [rows, values]. An unlabelled row borrows other rows' cells, so that all have one shape and type."""
    placeholder = tuple(next(filter(_has_value, column)) for column in columns)
    rows = list(zip(*columns, strict=True))
    for row in np.flatnonzero(~is_labelled):
        rows[row] = placeholder
    return np.array(rows).reshape(len(rows), -1)


def _join_columns(batch: Batch, names: Sequence[str]) -> np.ndarray:
    arrays = []
    for name, column in zip(names, batch.columns, strict=True):
        arrays.append(_as_array(column, f"{batch.path}: the column {name}"))
    if len(arrays) == 1 and arrays[0].ndim > 1:
        return arrays[0]
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def _as_array(column: Any, origin: str) -> np.ndarray:
    """Return a column of numbers, or of lists nested to any depth, as float64 with an axis for each depth."""
    shape = [len(column)]
    while True:
        if column.null_count:
            raise InputError(f"{origin} has an empty cell. Fill it, or name the column in data.ignore_columns.")
        is_list = hasattr(column, "value_lengths")
        if not is_list:
            return column.to_numpy(zero_copy_only=False).astype(np.float64).reshape(shape)
        lengths = np.unique(column.value_lengths().to_numpy())
        if len(lengths) != 1:
            raise InputError(f"{origin} has lists of different lengths.")
        shape.append(int(lengths[0]))
        column = column.flatten()
