"""Parquet and Arrow files, some rows at a time."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from pcn_dist.data.formats.archives import Budget
from pcn_dist.data.formats.tabular.table_columns import columns_named
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_ROWS_AT_ONCE, _CELLS_AT_ONCE = 256, 2**21


def schema_of(path: Path) -> Any:
    with _opened(path) as table:
        return table.schema if path.suffix == ".arrow" else table.schema_arrow


def batches_of(paths: Sequence[Path], wanted: Sequence[str], reading: Reading) -> Iterator[tuple[Path, list[Any]]]:
    for path in paths:
        header = schema_of(path).names
        own = [header[column] for column in columns_named(wanted, header, path)]
        rows = min(max(_CELLS_AT_ONCE // len(own), 64), 16 * _ROWS_AT_ONCE)
        with _opened(path) as table:
            if path.suffix != ".arrow":
                groups = (table.metadata.row_group(number) for number in range(table.num_row_groups))
                size = max(sum(group.total_byte_size for group in groups), 8 * table.metadata.num_rows * len(own))
                Budget(path, reading.scratch).spend(size)
                some = own if 2 * len(own) < len(header) else None  # choosing many by name is slow
                batches = table.iter_batches(_ROWS_AT_ONCE if len(own) == 1 else rows, columns=some, use_threads=False)
            else:
                batches = (
                    map(table.get_batch, range(table.num_record_batches)) if hasattr(table, "get_batch") else table
                )
            for batch in batches:
                arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                for start in range(0, len(batch), rows):
                    yield path, [arrays[name].slice(start, rows) for name in own]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with pa.memory_map(str(path)) as file:
            if path.suffix != ".arrow":
                yield pa.parquet.ParquetFile(file, buffer_size=2**20)
            else:
                is_file = file.read(6) == b"ARROW1"
                file.seek(0)
                yield (pa.ipc.open_file if is_file else pa.ipc.open_stream)(file)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
