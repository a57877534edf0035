"""Reads Parquet tables, and Hugging Face data sets on disk, which are Parquet or Arrow files.

A split may lie in several files, its shards. The inputs are a column of images if there is one, else the columns of
numbers if some hold lists, and else whatever `tables.read_tables` makes of an ordinary table.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pcn_dist.data.formats import names
from pcn_dist.data.formats.image_sets import read_images
from pcn_dist.data.formats.numbered_files import SHARD_NUMBER, warn_of_missing_shards, with_series_joined
from pcn_dist.data.formats.tabular.arrow_arrays import read_features, read_labels
from pcn_dist.data.formats.tabular.arrow_files import batches_of, schema_of
from pcn_dist.data.formats.tabular.arrow_images import ImageColumn, image_columns
from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat
from pcn_dist.data.formats.tabular.table_columns import (
    ROW_NUMBER_NAMES,
    find_columns,
    find_targets,
    list_columns,
    no_target,
)
from pcn_dist.data.formats.tabular.table_parts import Part, check_width
from pcn_dist.data.formats.tabular.table_targets import Labels
from pcn_dist.data.formats.tabular.tables import read_tables
from pcn_dist.data.source_data import Reading, Samples, SourceData, SourceSplit, some_of
from pcn_dist.errors import InputError

SUFFIXES = (".parquet", ".pq", ".arrow")

_FilesBySplit = Mapping[str, Sequence[Path]]


class ArrowTable:
    """The shards of one split, as a `Table`."""

    has_header = True
    number_format = NumberFormat()

    def __init__(self, paths: Sequence[Path], reading: Reading) -> None:
        self._paths = paths
        self._reading = reading
        self.path = paths[0]
        schema = schema_of(self.path)
        self.header: list[str] = schema.names
        self.unusable = {column for column, field in enumerate(schema) if not _is_number_or_text(field.type)}

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns. A row's line is its number, from 1."""
        distinct = list(dict.fromkeys(columns))  # a column may be asked for twice, and can be read only once
        next_line = 1
        for batch in batches_of(self._paths, [self.header[column] for column in distinct], self._reading):
            arrays = {}
            for column, array in zip(distinct, batch.columns, strict=True):
                arrays[column] = array if _holds_numbers(array.type) else array.cast(pa.string())
            row_count = len(batch.columns[0])
            yield Part(np.arange(next_line, next_line + row_count), [arrays[column] for column in columns])
            next_line += row_count


def files_by_split(paths: Sequence[Path], root: Path, reading: Reading) -> dict[str, list[Path]]:
    """Sort the files below `root` into splits, which their names or their folders' names tell."""
    subset = (reading.config.subset or "").lower()
    shards_by_name: dict[str, list[Path]] = {}
    for path in paths:
        name = SHARD_NUMBER.sub("", str(path.relative_to(root).with_suffix("")))
        is_cache = path.name.startswith("cache-")  # Hugging Face's `map` leaves these beside the data
        if subset in name.lower() and not is_cache:
            shards_by_name.setdefault(name, []).append(path)

    splits, left_over = names.by_split(with_series_joined(shards_by_name, reading).items(), root)
    if "train" not in splits:
        if len(left_over) != 1:
            listed = some_of(list(shards_by_name))
            raise InputError(f"{root} has no table that is named for the train split. It has: {listed}.")
        splits["train"] = left_over[0]
    used = {path for shards in splits.values() for path in shards}
    reading.leave_out((path for path in paths if path not in used), "as no split")
    warn_of_missing_shards([path for path in paths if path in used], root, reading)
    return splits


def read_arrow_tables(files: _FilesBySplit, reading: Reading) -> SourceData:
    """Read each split's shards. The first training file tells what kind of table they are."""
    origin = files["train"][0]
    schema = schema_of(origin)
    check_width(len(schema.names), origin)
    if with_images := image_columns(schema, origin, reading):
        return _read_as_images(files, with_images[0], schema, reading)

    targets = _named_targets(schema, origin, reading)
    if reading.run:  # `run` describes an existing run's data, which must be read as they were then
        is_ordinary = bool(reading.run.table)
    else:
        is_ordinary = not any(pa.types.is_nested(field.type) and _holds_numbers(field.type) for field in schema)
    if not is_ordinary:
        return _read_as_arrays(files, targets, schema, reading)
    tables = {split: ArrowTable(paths, reading) for split, paths in files.items()}
    return read_tables(tables, reading, class_names(schema, targets, origin))


def _read_as_images(files: _FilesBySplit, image_column: str, schema: Any, reading: Reading) -> SourceData:
    """Read a table whose inputs are the image files in one column."""
    origin = files["train"][0]
    targets = _named_targets(schema, origin, reading) or _likely_targets(schema, origin)
    if not targets and reading.needs_labels:
        raise no_target(schema.names, origin)
    unused = [name for name in schema.names if name != image_column and name not in targets]
    reading.leave_out(unused, f"of the columns of {origin}")

    labels = {}
    images = {}
    for split, paths in files.items():
        labels[split] = _labels_if_present(paths, targets, reading)
        images[split] = ImageColumn(paths, image_column, reading)
    splits = {}
    for split, readable in read_images(images, str(origin), reading).items():
        every_row = _source_split(files[split], readable.inputs, labels[split])
        splits[split] = readable.with_labels(every_row.origin, every_row.labels, every_row.is_labelled)
    return SourceData(
        splits,
        names=_output_names(schema, targets, origin),
        layout="channels_first",
        is_still=True,
        from_image_files=True,
    )


def _read_as_arrays(files: _FilesBySplit, targets: list[str], schema: Any, reading: Reading) -> SourceData:
    """Read a table whose columns of numbers, or of lists of them, are the inputs just as they are stored."""
    origin = files["train"][0]
    if not targets and reading.needs_labels:
        raise no_target(schema.names, origin)
    features = list(reading.run.columns) if reading.run else _numeric_columns(schema, targets, origin, reading)
    splits = {}
    for split, paths in files.items():
        labels = _labels_if_present(paths, targets, reading)
        splits[split] = _source_split(paths, read_features(paths, features, reading), labels)
    return SourceData(splits, names=_output_names(schema, targets, origin), columns=features)


def _labels_if_present(paths: Sequence[Path], targets: Sequence[str], reading: Reading) -> Labels | None:
    if targets and set(targets) <= set(schema_of(paths[0]).names):
        return read_labels(paths, targets, reading)
    return None


def _source_split(paths: Sequence[Path], inputs: Samples, labels: Labels | None) -> SourceSplit:
    if labels is None:
        return SourceSplit(str(paths[0]), inputs, labels=None)
    return SourceSplit(str(paths[0]), inputs, labels.values, labels.is_labelled)


def _numeric_columns(schema: Any, targets: Sequence[str], origin: Path, reading: Reading) -> list[str]:
    """Return the columns of numbers, or of lists of them, that are features. Warn of the other columns."""
    header = schema.names
    ignored = find_columns(reading.config.ignore_columns, header, "data.ignore_columns", origin)
    excluded = {*targets, *(header[column] for column in ignored)}
    types = {field.name: field.type for field in schema if field.name not in excluded}
    features = [name for name in types if _holds_numbers(types[name]) and name.lower() not in ROW_NUMBER_NAMES]
    reading.leave_out(sorted(types.keys() - set(features)), f"as columns of {origin} that are no features")
    if not features:
        raise InputError(f"{origin} has no column of numbers to learn from. It has: {list_columns(header)}.")
    return features


def _named_targets(schema: Any, origin: Path, reading: Reading) -> list[str]:
    header = schema.names
    return [header[column] for column in find_targets(header, reading.config, origin)]


def _likely_targets(schema: Any, origin: Path) -> list[str]:
    """Guess the target beside a column of images: `labels`, or else the only column that has class names."""
    if "labels" in schema.names:
        return ["labels"]
    descriptions = _hugging_face_features(schema, origin)
    with_classes = [name for name, feature in descriptions.items() if isinstance(feature, dict) and "names" in feature]
    return with_classes if len(with_classes) == 1 else []


def _output_names(schema: Any, targets: list[str], origin: Path) -> list[str] | None:
    """Return the names of several target columns, or those of a single one's classes."""
    if len(targets) > 1:
        return targets
    return class_names(schema, targets, origin) or None


def class_names(schema: Any, targets: Sequence[str], origin: Path) -> list[str] | None:
    """Return the names that Hugging Face stores for the classes of a single target column."""
    if len(targets) != 1:
        return None
    feature = _hugging_face_features(schema, origin).get(targets[0])
    return feature.get("names") if isinstance(feature, dict) else None


def _hugging_face_features(schema: Any, origin: Path) -> dict[str, Any]:
    """Return Hugging Face's description of each column, from the file or from beside it. Other tables have none."""
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads(origin.with_name("dataset_info.json").read_text())["features"])
    return {}


def _holds_numbers(arrow_type: Any) -> bool:
    """Whether a type is that of numbers, or of lists of them nested to any depth."""
    types = pa.types
    while types.is_list(arrow_type) or types.is_large_list(arrow_type) or types.is_fixed_size_list(arrow_type):
        arrow_type = arrow_type.value_type
    return (
        types.is_integer(arrow_type)
        or types.is_floating(arrow_type)
        or types.is_boolean(arrow_type)
        or types.is_decimal(arrow_type)
    )


def _is_number_or_text(arrow_type: Any) -> bool:
    """Whether a type's cells are what a CSV file could hold: one number, one text, or nothing."""
    types = pa.types
    if types.is_dictionary(arrow_type):
        arrow_type = arrow_type.value_type
    is_text = types.is_string(arrow_type) or types.is_large_string(arrow_type) or types.is_string_view(arrow_type)
    is_number = _holds_numbers(arrow_type) and not types.is_nested(arrow_type)
    return is_text or is_number or types.is_null(arrow_type)
