"""Opens the tables of a corpus, whatever their format, and reads their columns of text."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from pcn_dist.data.corpora.csv_table import CsvTable
from pcn_dist.data.corpora.files import format_of
from pcn_dist.data.corpora.json_lines import JsonTable
from pcn_dist.data.corpora.plain_text import OnRead
from pcn_dist.data.formats.tabular.arrow_files import batches_of, row_count, schema_of
from pcn_dist.data.formats.tabular.arrow_tables import ArrowTable
from pcn_dist.data.formats.tabular.table_columns import (
    ROW_NUMBER_NAMES,
    USUAL_TEXT_COLUMN,
    find_columns,
    find_targets,
    list_columns,
    match_columns,
    normalised,
)
from pcn_dist.data.formats.tabular.table_parts import Part, Table
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError
from pcn_dist.progress import Progress


class Record(NamedTuple):
    """Some cells of one row of a table."""

    place: str  # its file and line, for messages
    cells: dict[str, Any]


class Shards:
    """Several files with the same columns, as one `Table`. The first that is not empty gives the header."""

    def __init__(self, paths: Sequence[Path], reading: Reading) -> None:
        self._paths = paths
        self._reading = reading
        first = first_table(paths, reading)
        self.path = first.path
        self.header = first.header
        self.has_header = first.has_header
        self.number_format = first.number_format
        self.unusable = first.unusable

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns, from one file after another."""
        column_names = list(dict.fromkeys(self.header[column] for column in columns))
        for path in self._paths:
            table = open_table(path, self._reading)
            if not table.header:  # an empty shard
                continue
            column_by_name = dict(zip(column_names, match_columns(column_names, table.header, path), strict=True))
            yield from table.parts([column_by_name[self.header[column]] for column in columns])


def each_file(paths: Sequence[Path], title: str) -> Iterator[tuple[Path, OnRead]]:
    """Yield each path, and the function by which its reader reports progress under `title`."""
    sizes = [path.stat().st_size for path in paths]
    with Progress(title, sum(sizes), unit="B") as progress:

        def advance(bytes_before: int, size: int, bytes_read: int) -> None:
            progress.advance_to(bytes_before + min(bytes_read, size))

        for path, size in zip(paths, sizes, strict=True):
            on_read = functools.partial(advance, progress.done, size)
            yield path, on_read
            on_read(size)


def open_table(path: Path, reading: Reading) -> JsonTable | ArrowTable | CsvTable:
    """Open a file of JSON Lines, Parquet, Arrow or CSV."""
    file_format = format_of(path.name)
    if file_format == "json":
        return JsonTable(path, reading)
    if file_format == "arrow":
        return ArrowTable([path], reading)
    if ("table", path) not in reading.found:  # telling how it quotes takes a pass over it
        reading.found["table", path] = CsvTable(path, reading)
    return reading.found["table", path]


def first_table(paths: Sequence[Path], reading: Reading) -> Table:
    """Open the first of these files that is not empty, or the last if all are."""
    for path in paths:
        table = open_table(path, reading)
        if table.header:
            break
    return table


def label_columns(table: Table, reading: Reading) -> list[str]:
    """Return the names of the columns that hold a table's labels, unless `data.ignore_columns` has them."""
    ignored = {name.lower() for name in reading.config.ignore_columns}
    columns = find_targets(table.header, reading.config, table.path)
    return [table.header[column] for column in columns if table.header[column].lower() not in ignored]


def text_columns(table: Table, reading: Reading) -> list[str]:
    """Return the names of the columns of text: `data.text_column`, or `text`, or else the only one that it can be."""
    header = table.header
    if not header:
        raise InputError(f"{table.path} is empty.")
    if named := reading.config.text_columns:
        return [header[column] for column in find_columns(named, header, "data.text_column", table.path)]
    for name in header:
        if name.strip().lower() == USUAL_TEXT_COLUMN:
            return [name]

    labels = {header[column] for column in find_targets(header, reading.config, table.path)}
    not_text = {*ROW_NUMBER_NAMES, "idx", *map(str.lower, reading.config.ignore_columns)}
    candidates = [name for name in header if name not in labels and name.lower() not in not_text]
    if len(candidates) != 1:
        raise InputError(
            f"{table.path} has no column named text. Name one in data.text_column: {list_columns(header)}. Pairs of "
            "sentences take two. Conversations take data.messages_column, or data.prompt_column and data.answer_column."
        )
    reading.warn(f"The column {candidates[0]!r} is taken for the text. data.text_column settles that.")
    return candidates


def texts_in(path: Path, column_name: str, reading: Reading, on_read: OnRead = int) -> Iterator[str | None]:
    """Yield each cell of a table's column of text, or None where it has no value."""
    table = open_table(path, reading)
    if not table.header:  # an empty shard
        return iter(())
    (column,) = match_columns([column_name], table.header, path)
    if isinstance(table, JsonTable):
        return table.texts(table.header[column], on_read)
    if isinstance(table, ArrowTable):
        return _arrow_texts(table, column, on_read)
    return table.texts(column, on_read)


def records_in(
    path: Path, needed: Sequence[str], optional: Sequence[str], reading: Reading, on_read: OnRead
) -> Iterator[Record]:
    """Yield each row's cells of these columns, as lists, objects or text, whatever the capitals of their names."""
    table = open_table(path, reading)
    if not table.header:  # an empty shard
        return
    match_columns(needed, table.header, path)
    names = {normalised(name): name for name in (*optional, *needed)}
    if isinstance(table, ArrowTable):
        rows = _arrow_objects(path, [name for name in table.header if normalised(name) in names], reading, on_read)
    else:
        rows = table.objects(on_read)
    for place, row in rows:
        cells = {names[normalised(key)]: cell for key, cell in row.items() if normalised(key) in names}
        if missing := [name for name in needed if name not in cells]:
            raise InputError(f"{path}, {place}: there is no key {missing[0]} among [{list_columns(list(row))}].")
        yield Record(f"{path}, {place}", cells)


def _arrow_objects(
    path: Path, names: Sequence[str], reading: Reading, on_read: OnRead
) -> Iterator[tuple[str, dict[str, Any]]]:
    bytes_a_row = path.stat().st_size / max(row_count(path), 1)
    number = 0
    for batch in batches_of([path], names, reading):
        for cells in zip(*batch.columns, strict=True):
            number += 1
            try:
                row = {name: cell.as_py() for name, cell in zip(names, cells, strict=True)}
            except UnicodeDecodeError as error:
                raise InputError(f"{path}, row {number}: this is not UTF-8.") from error
            yield f"row {number}", row
        on_read(int(number * bytes_a_row))


def _arrow_texts(table: ArrowTable, column: int, on_read: OnRead) -> Iterator[str | None]:
    column_type = schema_of(table.path).types[column]
    if pa.types.is_dictionary(column_type):
        column_type = column_type.value_type
    if column_type not in (pa.string(), pa.large_string(), pa.string_view(), pa.null()):
        raise InputError(
            f"The column {table.header[column]} of {table.path} holds {column_type}, not text. "
            "Name another in data.text_column."
        )
    bytes_a_row = table.path.stat().st_size / max(row_count(table.path), 1)
    for part in table.parts([column]):
        for row, cell in zip(part.lines, part.columns[0], strict=True):
            try:
                yield cell.as_py()
            except UnicodeDecodeError as error:
                raise InputError(f"{table.path}, row {row}: {table.header[column]} is not UTF-8.") from error
        on_read(int(part.lines[-1] * bytes_a_row))
