"""Which columns of a table are its targets and which its features."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcn_dist.data.config import DataConfig
from pcn_dist.data.formats.tabular.csv_numbers import Numbers
from pcn_dist.data.source_data import LabelError, some_of
from pcn_dist.errors import InputError, suggest

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "?", "-"}
ROW_NUMBERS = {"", "id", "index", "unnamed: 0", "__index_level_0__"}


def find_targets(header: Sequence[str], config: DataConfig, origin: object) -> list[int]:
    """Empty if the config names none, and no column is called `label` or `target`."""
    if config.target_column:
        return [find_column(name, header, "data.target_column", origin) for name in config.target_column]
    found = [column for column, name in enumerate(header) if name.lower() in ("label", "target")]
    if len(found) > 1:
        raise LabelError(
            f"{origin} has the columns {header[found[0]]} and {header[found[1]]}. Choose one with data.target_column."
        )
    return found


def no_target(header: Sequence[str], origin: object) -> LabelError:
    listed = some_of(header, 12)
    return LabelError(f"{origin} has no column named label or target. Name one in data.target_column: {listed}.")


def columns_named(names: Sequence[str], header: Sequence[str], origin: object) -> list[int]:
    """The training data's features in another table, whose columns may come in any order."""
    places: dict[str, list[int]] = {}
    for column, name in enumerate(header):
        places.setdefault(_plain(name), []).append(column)
    found = [places[_plain(name)].pop(0) if places.get(_plain(name)) else None for name in names]
    if None in found:
        raise InputError(f"{origin} lacks the column {names[found.index(None)]}, which the training data has.")
    return [column for column in found if column is not None]


@dataclass(frozen=True)
class TargetCells:
    numbers: Numbers = field(default_factory=Numbers)

    def parse_all(self, splits: Mapping[str, Any]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each split's labels, and which rows have them. They are numbers if all of the training split's are."""
        cells = {name: np.array(rows, str) for name, rows in splits.items()}
        distinct = {name: np.unique(own, return_inverse=True) for name, own in cells.items()}
        values = {text: self.numbers.parse(text) for texts, _ in distinct.values() for text in texts.tolist()}
        words = [text for text, value in values.items() if value is None and text.lower() not in MISSING]
        if words and any(value is not None and value % 1 for value in values.values()):
            raise LabelError(
                f"The targets are real numbers but for {words[0]!r}. Correct that, or leave its cell empty."
            )
        parsed = {}
        for name, (texts, inverse) in distinct.items():
            if words:  # then "NA" may be a class
                labels = np.array([unicodedata.normalize("NFC", text) for text in texts.tolist()])
                is_given = texts != ""
            else:
                labels = np.array([values[text] or 0.0 for text in texts.tolist()])
                labels = labels if any(value and value % 1 for value in values.values()) else labels.astype(np.int64)
                is_given = np.array([values[text] is not None for text in texts.tolist()])
            inverse = inverse.reshape(cells[name].shape)
            parsed[name] = labels[inverse], is_given[inverse].all(1)
        return parsed


def find_column(name: str, header: Sequence[str], key: str, origin: object) -> int:
    for same in (str, _plain):
        if found := [column for column, own in enumerate(header) if same(own) == same(name)]:
            if len(found) > 1:
                raise InputError(f"{origin} has two columns named {name}.")
            return found[0]
    if name == "-1":
        return len(header) - 1
    raise LabelError(f"{key} names no column of {origin}: {name}. {suggest(name, header[:50])}")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().lower()
