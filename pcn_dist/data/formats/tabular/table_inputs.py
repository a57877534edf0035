"""Turns the rows of any table into the network's inputs, by the `Feature`s that the training rows decided.

A unit is one entry of an input. The units of the numbers come first, then those of the categories (one-hot), and then
the flags that mark gaps, which are cells with no value.
"""

import tempfile
from collections.abc import Sequence

import numpy as np

from pcn_dist.data.formats.tabular.table_columns import match_columns
from pcn_dist.data.formats.tabular.table_features import Feature
from pcn_dist.data.formats.tabular.table_parts import Numbers, Part, Table, no_rows
from pcn_dist.data.formats.tabular.table_spellings import fold, gap_spellings, tidy
from pcn_dist.data.source_data import Reading, some_of
from pcn_dist.errors import InputError

_NO_CATEGORY = -1


def encode_rows(table: Table, names: Sequence[str], features: Sequence[Feature], reading: Reading) -> np.ndarray:
    """Return float64 [rows, units], mapped from a scratch file. `names` gives the column of each of the `features`."""
    columns = match_columns(names, table.header, table.path)
    for name, column in zip(names, columns, strict=True):
        if column in table.unusable:
            raise InputError(f"{table.path}: the column {name} holds neither numbers nor text.")

    encoder = _Encoder(table, names, features, reading)
    row_count = 0
    with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
        for part in table.parts(columns):
            inputs = encoder.encode(part)
            file.write(inputs.tobytes())
            row_count += len(inputs)
    if row_count == 0:
        raise no_rows(table.path)
    encoder.warn_of_surprises()
    return np.memmap(file.name, np.float64, mode="r", shape=(row_count, inputs.shape[1]))


class _Encoder:
    """Encodes the parts of one table, and remembers what in them training never saw.

    A part has a column for each feature, so one index serves for the names, the features and the part's columns.
    """

    def __init__(self, table: Table, names: Sequence[str], features: Sequence[Feature], reading: Reading) -> None:
        self._table = table
        self._names = names
        self._reading = reading
        self._categories = {
            index: feature["categories"] for index, feature in enumerate(features) if "categories" in feature
        }
        self._numeric = np.array([index for index in range(len(features)) if index not in self._categories], int)
        # A fill of None becomes NaN, so such a gap is refused like any cell that is no number.
        self._fills = np.array([features[index].get("fill") for index in self._numeric], float)[:, None]
        self._is_flagged = np.array([feature.get("flag", False) for feature in features])
        self._has_gaps = np.zeros(len(features), bool)
        self._unseen_value_by_name: dict[str, str] = {}

    def encode(self, part: Part) -> np.ndarray:
        """Return a part as [rows, units]."""
        numbers = part.numbers(self._table.number_format, gap_spellings(self._reading))
        units = [self._number_units(part, numbers)]
        for index in self._categories:
            units.append(self._category_units(part, index, numbers.is_gap[index]))
        units.append(numbers.is_gap[self._is_flagged])
        self._has_gaps |= numbers.is_gap.any(axis=1)
        return np.concatenate(units).T

    def warn_of_surprises(self) -> None:
        """Warn of the values and the gaps so far that the training rows did not have."""
        path = self._table.path
        if self._unseen_value_by_name:
            listed = some_of([f"{text!r} in {name}" for name, text in self._unseen_value_by_name.items()])
            self._reading.warn(f"{path} has values that training never saw, which count as no category: {listed}.")
        with_new_gaps = np.flatnonzero(self._has_gaps & ~self._is_flagged).tolist()
        if with_new_gaps:
            listed = some_of([self._names[index] for index in with_new_gaps])
            self._reading.warn(f"{path} has gaps where training had none, which are filled but not flagged: {listed}.")

    def _number_units(self, part: Part, numbers: Numbers) -> np.ndarray:
        """Return [numeric features, rows], with the gaps filled."""
        units = np.where(numbers.is_gap[self._numeric], self._fills, numbers.values[self._numeric])
        faults = np.argwhere(np.isnan(units).T)  # row by row, so that the first is the earliest in the file
        if len(faults):
            row, unit = faults[0]
            index = int(self._numeric[unit])
            raise self._no_number(part, index, row, is_gap=numbers.is_gap[index, row])
        return units

    def _category_units(self, part: Part, index: int, is_gap: np.ndarray) -> np.ndarray:
        """Return one feature's one-hot [categories, rows]. A gap or an unseen value sets no unit."""
        categories = self._categories[index]
        unit_by_text = {text: unit for unit, text in enumerate(categories)}
        unit_by_fold = {fold(text): unit for text, unit in unit_by_text.items()}

        def unit_of(text: str) -> int:
            nearest = unit_by_fold.get(fold(text), _NO_CATEGORY)
            return unit_by_text.get(tidy(text), nearest)

        texts = part.texts(index)
        row_units = np.array([unit_of(text) for text in texts.distinct])[texts.indices]
        unseen_rows = np.flatnonzero((row_units == _NO_CATEGORY) & ~is_gap)
        if len(unseen_rows):
            example = texts.distinct[texts.indices[unseen_rows[0]]]
            self._unseen_value_by_name.setdefault(self._names[index], example)
        return row_units == np.arange(len(categories))[:, None]

    def _no_number(self, part: Part, index: int, row: int, *, is_gap: bool) -> InputError:
        """Return the error for a cell of a numeric column that is no number, or is a gap that may not be filled."""
        if is_gap:
            problem = "has no value"
        else:
            texts = part.texts(index)
            mark = "comma" if self._table.number_format.decimal == "," else "point"
            problem = f"has {texts.distinct[texts.indices[row]]!r}, which is not a number with a decimal {mark}"
        return InputError(
            f"{self._table.path}, line {part.lines[row]}: the column {self._names[index]} {problem}. "
            "Correct it, or name the column in data.ignore_columns or data.categories, or the cell in data.missing."
        )
