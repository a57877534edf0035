"""Parquet tables, and Hugging Face data sets on disk, which are Parquet or Arrow files. Both are read in parts."""

import contextlib
import json
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pcn_dist.data.formats import names
from pcn_dist.data.formats.files import walk
from pcn_dist.data.formats.image_sets import decode_images
from pcn_dist.data.formats.tabular.arrow_files import batches_of, schema_of
from pcn_dist.data.formats.tabular.arrow_images import Images, holds_images, is_image
from pcn_dist.data.formats.tabular.csv_numbers import Numbers
from pcn_dist.data.formats.tabular.table_columns import ROW_NUMBERS, find_column, find_targets, no_target
from pcn_dist.data.formats.tabular.table_parts import MAX_COLUMNS, Part
from pcn_dist.data.formats.tabular.tables import read_tables
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit, some_of
from pcn_dist.errors import InputError

SUFFIXES = (".parquet", ".pq", ".arrow")
_SHARD = re.compile(r"[-_.]?(\d+-of-\d+.*|\d+)$")


def tables_below(root: Path, reading: Reading) -> dict[str, list[Path]]:
    """The files of each split, which their names or their folders' tell."""
    shards: dict[str, list[Path]] = {}
    paths = [Path(entry.path) for entry in walk(root) if entry.name.lower().endswith(SUFFIXES)]
    subset = (reading.config.subset or "").lower()
    for path in paths:
        name = _SHARD.sub("", str(path.relative_to(root).with_suffix("")))
        if subset in name.lower() and not path.name.startswith("cache-"):
            shards.setdefault(name, []).append(path)
    splits, rest = names.by_split(shards.items(), root)
    if "train" not in splits and len(rest) == 1:
        splits["train"] = rest.pop()
    if "train" not in splits:
        raise InputError(f"{root} has no table that is named for the train split. It has: {some_of(list(shards))}.")
    reading.leave_out((path for path in paths if not any(path in own for own in splits.values())), "as no split")
    return splits


def read_arrow_tables(files: Mapping[str, Sequence[Path]], reading: Reading) -> SourceData:
    origin = files["train"][0]
    schema, types = schema_of(origin), pa.types
    header = schema.names
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{origin} has more than {MAX_COLUMNS:,} columns, the limit for a table.")
    binary = [f.name for f in schema if types.is_binary(f.type) or types.is_large_binary(f.type) or is_image(f.type)]
    pictures = [name for name in binary if holds_images(origin, name, reading)]
    if pictures:
        features, targets = pictures[:1], _targets_beside_images(schema, origin, reading)
        reading.leave_out((name for name in header if name not in (*features, *targets)), f"of the columns of {origin}")
    else:
        targets = [header[column] for column in find_targets(header, reading.config, origin)]
        has_lists = any(types.is_nested(field.type) and _is_numeric(field.type) for field in schema)
        if reading.run.table if reading.run else not has_lists:
            tables = {split: ArrowTable(paths, reading) for split, paths in files.items()}
            return read_tables(tables, reading, _class_names(schema, targets, origin))
        if not targets and reading.needs_labels:
            raise no_target(header, origin)
        features = list(reading.run.columns) if reading.run else _numeric_columns(schema, targets, origin, reading)
    labels, contents = {}, {}
    for split, paths in files.items():
        has_targets = targets and set(targets) <= set(schema_of(paths[0]).names)
        labels[split] = _labels(paths, targets, reading) if has_targets else (None, None)
        contents[split] = Images(paths, features[0], reading) if pictures else read_features(paths, features, reading)
    inputs: Mapping[str, Any] = decode_images(contents, str(origin), reading) if pictures else contents  # type: ignore[arg-type]
    return SourceData(
        {split: SourceSplit(str(paths[0]), inputs[split], *labels[split]) for split, paths in files.items()},
        names=_class_names(schema, targets, origin) or (targets if len(targets) > 1 else None),
        layout="channels_first" if pictures else None,
        is_still=bool(pictures),
        from_image_files=bool(pictures),
        columns=() if pictures else features,
    )


class ArrowTable:
    has_header, numbers = True, Numbers()

    def __init__(self, paths: Sequence[Path], reading: Reading) -> None:
        self.paths, self.path, self.reading, schema = paths, paths[0], reading, schema_of(paths[0])
        self.header: list[str] = schema.names
        self.unusable = {column for column, field in enumerate(schema) if not _is_cell(field.type)}

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        first = 1
        for _, arrays in batches_of(
            self.paths, [self.header[column] for column in dict.fromkeys(columns)], self.reading
        ):
            found = dict(zip(dict.fromkeys(columns), arrays, strict=True))
            own = [found[c] if _is_numeric(found[c].type) else found[c].cast(pa.string()) for c in columns]
            yield Part(np.arange(first, first + len(own[0])), own)
            first += len(own[0])


def _numeric_columns(schema: Any, targets: Sequence[str], origin: Path, reading: Reading) -> list[str]:
    """Of a table with lists, which is an array in all but its format."""
    header = schema.names
    ignored = {
        header[find_column(name, header, "data.ignore_columns", origin)] for name in reading.config.ignore_columns
    }
    rest = {field.name: field.type for field in schema if field.name not in {*targets, *ignored}}
    features = [name for name, kind in rest.items() if _is_numeric(kind) and name.lower() not in ROW_NUMBERS]
    reading.leave_out(sorted(rest.keys() - set(features)), f"as columns of {origin} that are no features")
    if not features:
        raise InputError(f"{origin} has no column of numbers to learn from. It has: {some_of(header, 12)}.")
    return features


def _is_cell(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    return is_text or pa.types.is_null(kind) or (_is_numeric(kind) and not pa.types.is_nested(kind))


def read_features(paths: Sequence[Path], features: Sequence[str], reading: Reading) -> np.ndarray:
    """A lone column of nested lists keeps their shape."""
    count, shape = 0, None
    with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
        for path, columns in batches_of(paths, features, reading):
            parts = [
                _as_array(column, f"{path}: the column {name}") for name, column in zip(features, columns, strict=True)
            ]
            is_lone = len(parts) == 1 and parts[0].ndim > 1
            values = parts[0] if is_lone else np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
            if values.shape[1:] != (shape := shape or values.shape[1:]):
                raise InputError(f"{path} has rows of the shapes {list(shape)} and {list(values.shape[1:])}.")
            count += file.write(values.astype(np.float64).tobytes()) and len(values)
    if shape is None:
        raise InputError(f"{paths[0]} has no rows.")
    return np.memmap(file.name, np.float64, "r", shape=(count, *shape))


def _targets_beside_images(schema: Any, origin: Path, reading: Reading) -> list[str]:
    found = [schema.names[column] for column in find_targets(schema.names, reading.config, origin)]
    classes = [
        name for name, feature in _features(schema, origin).items() if isinstance(feature, dict) and "names" in feature
    ]
    found = found or [name for name in schema.names if name == "labels"] or classes * (len(classes) == 1)
    if not found and reading.needs_labels:
        raise no_target(schema.names, origin)
    return found


def _labels(
    paths: Sequence[Path], targets: Sequence[str], reading: Reading
) -> tuple[np.ndarray | None, np.ndarray | None]:
    values: list[np.ndarray | None] = []
    given: list[Any] = []
    for path, columns in batches_of(paths, targets, reading):
        cells = [column.to_pylist() for column in columns]
        given.append(np.array([[cell is not None and cell == cell for cell in column] for column in cells]).all(0))
        fillers = [next((cell for cell in column if cell is not None and cell == cell), None) for column in cells]
        rows = [row if is_given else fillers for row, is_given in zip(zip(*cells, strict=True), given[-1], strict=True)]
        try:
            values.append(np.array(rows).reshape(len(rows), -1) if given[-1].any() else None)
        except ValueError as error:
            if reading.needs_labels:
                raise LabelError(
                    f"{path}: the targets have different lengths. Multi-label targets are rows of 0 and 1."
                ) from error
            return None, None
    some = next((part for part in values if part is not None), None)
    if some is None:
        return None, None
    parts = [some[:1].repeat(len(own), 0) if part is None else part for part, own in zip(values, given, strict=True)]
    return np.concatenate(parts), np.concatenate(given)


def _class_names(schema: Any, targets: Sequence[str], origin: Path) -> list[str] | None:
    feature = _features(schema, origin).get(targets[0]) if len(targets) == 1 else None
    return feature.get("names") if isinstance(feature, dict) else None


def _features(schema: Any, origin: Path) -> dict[str, Any]:
    """Hugging Face's description of the columns."""
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads(origin.with_name("dataset_info.json").read_text())["features"])
    return {}


def _is_numeric(kind: Any) -> bool:
    types = pa.types
    while types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        kind = kind.value_type
    return types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind) or types.is_decimal(kind)


def _as_array(column: Any, subject: str) -> np.ndarray:
    shape = [len(column)]
    while True:
        if column.null_count:
            raise InputError(f"{subject} has an empty cell. Fill it, or name the column in data.ignore_columns.")
        if not hasattr(column, "value_lengths"):
            return column.to_numpy(zero_copy_only=False).astype(np.float64).reshape(shape)
        lengths = np.unique(column.value_lengths().to_numpy())
        if len(lengths) != 1:
            raise InputError(f"{subject} has lists of different lengths.")
        column, shape = column.flatten(), [*shape, int(lengths[0])]
