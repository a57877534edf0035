"""Reads JSON Lines as a table: each line is an object, and its keys are the columns.

Python's parser reads each line. pyarrow's cannot name a broken line, and refuses a file for the types of columns that
are never used.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import chain, islice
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

_HEADER_RECORDS = 200  # how many the columns are told from
_PART_ROWS = 1024
_JSON_NOUNS = {dict: "an object", list: "a list", str: "text", bool: "true or false", type(None): "null"}
_DECODER = json.JSONDecoder(strict=False)  # a tab in a string is no fault


class _Record(NamedTuple):
    unit: str  # what `number` counts: lines, or the items of a list
    number: int  # from 1
    values: dict[str, Any]


class JsonTable:
    """A file of JSON Lines, as a `Table`. A file that holds one list of objects will do too, but is read whole."""

    has_header = True
    number_format = NumberFormat()

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self._reading = reading
        cells = [cell for record in islice(self._records(), _HEADER_RECORDS) for cell in record.values.items()]
        self.header = list(dict.fromkeys(key for key, _ in cells))
        self.unusable = {self.header.index(key) for key, value in cells if isinstance(value, list | dict)}

    def texts(self, key: str, on_read: plain_text.OnRead) -> Iterator[str | None]:
        """Yield the text that each object has under `key`, or None for null."""
        for record in self._records(on_read):
            if key not in record.values:
                raise self._fault(record, f"there is no key {key} among [{list_columns(list(record.values))}]")
            text = record.values[key]
            if text is not None and not isinstance(text, str):
                raise self._fault(record, f"{key} holds {_noun_for(text)}, not text")
            try:
                (text or "").encode()
            except UnicodeEncodeError as error:
                half = error.object[error.start]
                raise self._fault(record, f"{key} holds {half!a}, which is half of a character") from error
            yield text

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns, as a CSV file would spell them. A missing key is an empty cell."""
        records = self._records()
        while some_records := list(islice(records, _PART_ROWS)):
            arrays = []
            for column in columns:
                cells = [_as_cell(record.values.get(self.header[column])) for record in some_records]
                arrays.append(pa.array(cells, pa.string()))
            yield Part(np.array([record.number for record in some_records]), arrays)

    def _records(self, on_read: plain_text.OnRead = int) -> Iterator[_Record]:
        for record in self._parsed(on_read):
            if not isinstance(record.values, dict):
                raise self._fault(record, f'this is {_noun_for(record.values)}, not an object like {{"text": "..."}}')
            yield record

    def _parsed(self, on_read: plain_text.OnRead) -> Iterator[_Record]:
        lines = plain_text.lines(self.path, self._reading, on_read)
        is_first = True
        for number, line in lines:
            if not line.strip():
                continue
            if is_first and line.lstrip().startswith("["):
                whole = "".join(chain([line], (later_line for _, later_line in lines)))
                for item_number, item in enumerate(self._parse(whole, number), start=1):
                    yield _Record("item", item_number, item)
                return
            is_first = False
            yield _Record("line", number, self._parse(line.rstrip(), number))

    def _parse(self, text: str, first_line: int) -> Any:
        try:
            return _DECODER.decode(text)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{self.path}, line {first_line + error.lineno - 1}: broken JSON at column {error.colno} "
                f"({error.msg.removesuffix(' at')}). Each line must hold one whole object."
            ) from error
        except (RecursionError, ValueError) as error:  # absurd nesting, or an absurdly long number
            raise InputError(f"{self.path}, line {first_line}: broken JSON ({error}).") from error

    def _fault(self, record: _Record, problem: str) -> InputError:
        return InputError(f"{self.path}, {record.unit} {record.number}: {problem}.")


def _noun_for(value: Any) -> str:
    return _JSON_NOUNS.get(type(value), "a number")


def _as_cell(value: Any) -> bytes:
    if value is None:
        return b""
    if isinstance(value, str):
        return value.encode(errors="replace")
    return json.dumps(value).encode()
