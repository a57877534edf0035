"""Reads Parquet and Arrow files, some rows at a time. A file is Arrow if its name ends in `.arrow`."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet

from pcn_dist.data.formats.archives import Budget
from pcn_dist.data.formats.tabular.table_columns import match_columns
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

# A batch has about so many cells, within these bounds on its rows.
_BATCH_CELLS = 2**21
_LEAST_BATCH_ROWS = 64
_MOST_BATCH_ROWS = 4096
_LONE_COLUMN_ROWS = 256  # such a column may hold a whole image in each cell

_DECODED_CELL_BYTES = 8
_BUFFER_BYTES = 2**20
_ARROW_FILE_MAGIC = b"ARROW1"  # Arrow's stream format has none


class Batch(NamedTuple):
    """Some rows of some columns."""

    path: Path  # of the file that they come from
    columns: list[Any]  # pyarrow's arrays


def schema_of(path: Path) -> Any:
    """Return pyarrow's schema of a file: the names and types of its columns."""
    with _opened(path) as reader:
        return reader.schema if path.suffix.lower() == ".arrow" else reader.schema_arrow


def row_count(path: Path) -> int:
    """Return the number of a file's rows, without decoding any."""
    with _opened(path) as reader:
        if path.suffix.lower() == ".arrow":
            return sum(len(batch) for batch in _arrow_batches(reader))
        return reader.metadata.num_rows


def batches_of(paths: Sequence[Path], column_names: Sequence[str], reading: Reading) -> Iterator[Batch]:
    """Yield the rows of these columns from one file after another."""
    for path in paths:
        header = schema_of(path).names
        names = [header[column] for column in match_columns(column_names, header, path)]  # as this file spells them
        batch_rows = min(max(_BATCH_CELLS // len(names), _LEAST_BATCH_ROWS), _MOST_BATCH_ROWS)
        with _opened(path) as reader:
            if path.suffix.lower() == ".arrow":
                stored_batches = _arrow_batches(reader)
            else:
                Budget(path, reading.scratch).spend(_decoded_bytes(reader, len(names)))
                stored_batches = _parquet_batches(reader, names, len(header), batch_rows)
            for stored in stored_batches:
                column_by_name = dict(zip(stored.schema.names, stored.columns, strict=True))
                for start in range(0, len(stored), batch_rows):
                    yield Batch(path, [column_by_name[name].slice(start, batch_rows) for name in names])


def _arrow_batches(reader: Any) -> Iterable[Any]:
    if hasattr(reader, "get_batch"):  # the file format
        return map(reader.get_batch, range(reader.num_record_batches))
    return reader


def _parquet_batches(reader: Any, names: list[str], width: int, batch_rows: int) -> Iterable[Any]:
    """Return batches that have at least the named columns, of a file with `width` in all."""
    if len(names) == 1:
        batch_rows = _LONE_COLUMN_ROWS
    columns = names if 2 * len(names) < width else None  # choosing many by name is slower than reading all
    return reader.iter_batches(batch_rows, columns=columns, use_threads=False)


def _decoded_bytes(reader: Any, column_count: int) -> int:
    """Estimate the size of a Parquet file once so many of its columns are decoded."""
    metadata = reader.metadata
    uncompressed = sum(metadata.row_group(number).total_byte_size for number in range(reader.num_row_groups))
    return max(uncompressed, _DECODED_CELL_BYTES * metadata.num_rows * column_count)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield pyarrow's reader of a file. A failure to read it, inside the block too, becomes an `InputError`."""
    try:
        with pa.memory_map(str(path)) as file:
            if path.suffix.lower() == ".arrow":
                is_file_format = file.read(len(_ARROW_FILE_MAGIC)) == _ARROW_FILE_MAGIC
                file.seek(0)
                yield pa.ipc.open_file(file) if is_file_format else pa.ipc.open_stream(file)
            else:
                yield pa.parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
