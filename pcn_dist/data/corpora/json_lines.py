"""Reads JSON Lines as a table: each line is an object, and its keys are the columns.

Python's parser reads each line. pyarrow's cannot name a broken line, and refuses a file for the types of columns that
are never used.
"""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pcn_dist.data.corpora import plain_text
from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat
from pcn_dist.data.formats.tabular.table_columns import list_columns
from pcn_dist.data.formats.tabular.table_parts import Part
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

HALF_A_CHARACTER = re.compile("[\ud800-\udfff]")  # JSON can spell these, but no encoding can

_HEADER_RECORDS = 200  # how many the columns are told from
_PART_ROWS = 1024
_JSON_NOUNS = {dict: "an object", list: "a list", str: "text", bool: "true or false", type(None): "null"}
_DECODER = json.JSONDecoder(strict=False)  # a tab in a string is no fault
_FILLED = re.compile(r"\S")
_FARTHEST_CUT = 16  # an error this near to the end of the text so far may come of a cut through a word such as `false`


class _Record(NamedTuple):
    line: int  # on which it begins, from 1
    values: Any  # a dict, unless the file is faulty
    item: int | None = None  # its number in a list, which may all be on one line

    @property
    def place(self) -> str:
        return f"line {self.line}" if self.item is None else f"line {self.line}, item {self.item}"


class JsonTable:
    """A file of JSON Lines, as a `Table`. A file that holds one list of objects will do too."""

    has_header = True
    number_format = NumberFormat()

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self._reading = reading
        is_nested: dict[str, bool] = {}
        for record in islice(self._records(), _HEADER_RECORDS):
            for key, value in record.values.items():
                is_nested[key] = is_nested.get(key, False) or isinstance(value, list | dict)
        self.header = list(is_nested)
        self.unusable = {column for column, key in enumerate(self.header) if is_nested[key]}

    def texts(self, key: str, on_read: plain_text.OnRead) -> Iterator[str | None]:
        """Yield the text that each object has under `key`, or None for null."""
        for record in self._records(on_read):
            if key not in record.values:
                raise self._fault(record, f"there is no key {key} among [{list_columns(list(record.values))}]")
            text = record.values[key]
            if text is not None and not isinstance(text, str):
                raise self._fault(record, f"{key} holds {noun_for(text)}, not text")
            if text and not text.isascii() and (half := HALF_A_CHARACTER.search(text)):
                raise self._fault(record, f"{key} holds {half[0]!a}, which is half of a character")
            yield text

    def objects(self, on_read: plain_text.OnRead) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield each object, after its place in the file."""
        return ((record.place, record.values) for record in self._records(on_read))

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns, as a CSV file would spell them. A missing key is an empty cell."""
        records = self._records()
        while some_records := list(islice(records, _PART_ROWS)):
            arrays = []
            for column in columns:
                cells = [_as_cell(record.values.get(self.header[column])) for record in some_records]
                arrays.append(pa.array(cells, pa.string()))
            yield Part(np.array([record.item or record.line for record in some_records]), arrays)

    def _records(self, on_read: plain_text.OnRead = int) -> Iterator[_Record]:
        for record in self._parsed(on_read):
            if not isinstance(record.values, dict):
                raise self._fault(record, f'this is {noun_for(record.values)}, not an object like {{"text": "..."}}')
            yield record

    def _parsed(self, on_read: plain_text.OnRead) -> Iterator[_Record]:
        first_text = next((block for block in plain_text.blocks(self.path, self._reading) if block.strip()), "")
        if first_text.lstrip().startswith("["):
            yield from _ListReader(self.path, plain_text.blocks(self.path, self._reading, on_read)).items()
            return
        is_first = True
        for number, line in plain_text.lines(self.path, self._reading, on_read):
            if not _FILLED.search(line):
                continue
            try:
                value = _DECODER.decode(line.rstrip())
            except (RecursionError, ValueError) as error:
                raise _broken(self.path, number, error, "Each line must hold one whole object.") from error
            if is_first and _is_by_columns(value):
                yield from _rows_of_columns(value, number)
            else:
                yield _Record(number, value)
            is_first = False

    def _fault(self, record: _Record, problem: str) -> InputError:
        return InputError(f"{self.path}, {record.place}: {problem}.")


class _ListReader:
    """Parses a file that is one JSON list an item at a time, so that it is never held whole."""

    def __init__(self, path: Path, blocks: Iterator[str]) -> None:
        self._path = path
        self._blocks = blocks
        self._text = ""  # what has been read of the file, less some that has been parsed
        self._position = 0  # in `_text`, up to which it has been parsed
        self._line = 1  # of that position

    def items(self) -> Iterator[_Record]:
        """Yield the items of the list."""
        self._expect("[")
        count = 0
        while self._next_character() != "]":
            if count:
                self._expect(",")
                self._next_character()
            count += 1
            yield _Record(self._line, self._parse_item(count), count)
        self._expect("]")
        if self._next_character():
            raise InputError(
                f"{self._path}, line {self._line}: more follows the end of the list. The file must be one list of "
                "objects, or have one object on each line."
            )

    def _parse_item(self, number: int) -> Any:
        while True:
            try:
                item, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                may_be_cut = error.msg.startswith("Unterminated") or error.pos >= len(self._text) - _FARTHEST_CUT
                if may_be_cut and self._read_more():
                    continue
                line = self._line + self._text.count("\n", self._position, error.pos)
                problem = error.msg.removesuffix(" at")
                raise InputError(f"{self._path}, line {line}, item {number}: broken JSON ({problem}).") from error
            except (RecursionError, ValueError) as error:
                raise _broken(self._path, self._line, error) from error
            self._move_to(end)
            return item

    def _expect(self, mark: str) -> None:
        found = self._next_character()
        if found != mark:
            what = f"{found!r} stands" if found else "the file ends"
            raise InputError(f"{self._path}, line {self._line}: broken JSON ({what} where {mark!r} should be).")
        self._position += 1

    def _next_character(self) -> str:
        """Skip white space, and return the character after it, or nothing at the end of the file."""
        while not (filled := _FILLED.search(self._text, self._position)):
            self._move_to(len(self._text))
            if not self._read_more():
                return ""
        self._move_to(filled.start())
        return filled[0]

    def _move_to(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """Double the text that is yet to be parsed, so that a long item takes few tries. Return False at the end."""
        rest = self._text[self._position :]
        if len(rest) > plain_text.MAX_RECORD:
            raise plain_text.too_long(self._path, self._line)
        wanted = min(len(rest), plain_text.MAX_RECORD - len(rest))
        added = []
        while wanted >= 0 and (block := next(self._blocks, None)) is not None:
            added.append(block)
            wanted -= len(block)
        if added:
            self._text = "".join([rest, *added])
            self._position = 0
        return bool(added)


def _is_by_columns(value: Any) -> bool:
    """Whether an object is a whole table, as pandas writes one: each column is an object, with a key for each row."""
    if not isinstance(value, dict) or not value:
        return False
    return all(isinstance(column, dict) and column and all(map(str.isdigit, column)) for column in value.values())


def _rows_of_columns(columns: dict[str, dict[str, Any]], line: int) -> Iterator[_Record]:
    for number, row in enumerate(next(iter(columns.values())), start=1):
        yield _Record(line, {name: column.get(row) for name, column in columns.items()}, number)


def _broken(path: Path, line: int, error: Exception, advice: str = "") -> InputError:
    """Return the error for JSON that does not parse. Other errors than the parser's own tell of absurd nesting."""
    if isinstance(error, json.JSONDecodeError):
        problem = f"at column {error.pos + 1} ({error.msg.removesuffix(' at')})"
    else:
        problem = f"({error})"
    return InputError(f"{path}, line {line}: broken JSON {problem}. {advice}".rstrip())


def noun_for(value: Any) -> str:
    """Return what a message calls a value of this type."""
    return _JSON_NOUNS.get(type(value), "a number")


def _as_cell(value: Any) -> bytes:
    if value is None:
        return b""
    if isinstance(value, str):
        return value.encode(errors="replace")
    return json.dumps(value).encode()
