"""Finds the columns of a table by their names. `origin` names the table in errors."""

import unicodedata
from collections.abc import Sequence

from pcn_dist.data.config import DataConfig
from pcn_dist.data.source_data import LabelError, some_of
from pcn_dist.errors import InputError, suggest

TARGET_NAMES = ("label", "target")  # unless `data.target_column` gives another
USUAL_TEXT_COLUMN = "text"  # unless `data.text_column` gives another
ROW_NUMBER_NAMES = {"", "id", "index", "unnamed: 0", "__index_level_0__"}

_MOST_LISTED = 12
_MOST_SUGGESTED = 50


def find_targets(header: Sequence[str], config: DataConfig, origin: object) -> list[int]:
    """Return the columns that the config names as targets, or else the one called `label` or `target`, if any."""
    if config.target_column:
        return find_columns(config.target_column, header, "data.target_column", origin)
    columns = [column for column, name in enumerate(header) if name.lower() in TARGET_NAMES]
    if len(columns) > 1:
        first, second = (header[column] for column in columns[:2])
        raise LabelError(f"{origin} has the columns {first} and {second}. Choose one with data.target_column.")
    return columns


def find_columns(names: Sequence[str], header: Sequence[str], key: str, origin: object) -> list[int]:
    """Return the columns that the user has named under the config's `key`. `-1` is the last."""
    return [_find_column(name, header, key, origin) for name in names]


def match_columns(names: Sequence[str], header: Sequence[str], origin: object) -> list[int]:
    """Return where another table has the training data's columns. They may come in any order."""
    columns_by_name: dict[str, list[int]] = {}
    for column, name in enumerate(header):
        columns_by_name.setdefault(normalised(name), []).append(column)
    columns = []
    for name in names:
        unmatched = columns_by_name.get(normalised(name))
        if not unmatched:
            raise InputError(f"{origin} lacks the column {name}, which the training data has.")
        columns.append(unmatched.pop(0))  # columns that share a name are matched in their order
    return columns


def list_columns(header: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    return some_of(header, _MOST_LISTED)


def no_target(header: Sequence[str], origin: object) -> LabelError:
    """Return the error for a table that lacks a target."""
    return LabelError(
        f"{origin} has no column named label or target. Name one in data.target_column: {list_columns(header)}."
    )


def _find_column(name: str, header: Sequence[str], key: str, origin: object) -> int:
    columns = [column for column, title in enumerate(header) if title == name]
    if not columns:
        columns = [column for column, title in enumerate(header) if normalised(title) == normalised(name)]
    if len(columns) > 1:
        raise InputError(f"{origin} has two columns named {name}.")
    if columns:
        return columns[0]
    if name == "-1":
        return len(header) - 1
    raise LabelError(f"{key} names no column of {origin}: {name}. {suggest(name, header[:_MOST_SUGGESTED])}")


def normalised(name: str) -> str:
    """Return a column's name as it is compared with others: capitals and the spaces around it do not count."""
    return unicodedata.normalize("NFC", name).strip().lower()
