"""What becomes of each column of a table. It is decided on the training rows, stored, and applied to any table."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

import numpy as np

from pcn_dist.data.formats.tabular.table_columns import ROW_NUMBERS, columns_named, find_column
from pcn_dist.data.formats.tabular.table_parts import Part, Table
from pcn_dist.data.formats.tabular.table_spellings import missing_of, plain, slips, tidy
from pcn_dist.data.source_data import Reading, some_of
from pcn_dist.errors import InputError

MOST_CATEGORIES, _MOST_IF_ASKED = 100, 10_000
_MOST_CODES = 20  # in a column such as 2, 3, 4, more
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|no|nr|row|rownames|key|index)\.?)|.*[a-z](Id|ID)")
_TIME = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T ].*)?|\d{1,2}:\d\d(:\d\d)?.{0,12}")


class Feature(TypedDict, total=False):
    """A number, with `fill` for its gaps, or a unit for each of `categories`. `flag` adds a unit that marks gaps."""

    fill: float | None
    categories: list[str]
    flag: bool


class _Survey:
    """Of the training rows of some columns."""

    def __init__(self, table: Table, columns: Sequence[int], is_training: np.ndarray, reading: Reading) -> None:
        self.table, self.columns, self._is_training, self._missing = table, columns, is_training, missing_of(reading)
        self.gaps, self.numbers, self.sums, self.fractions = np.zeros((4, len(columns)))
        for part, rows in self._parts(columns):
            values, gaps = (own[:, rows] for own in part.numbers(table.numbers, self._missing))
            self.gaps += gaps.sum(1)
            self.numbers += (~np.isnan(values)).sum(1)
            self.sums += np.nansum(values, 1)
            self.fractions += (np.abs(values - np.rint(values)) > 0).sum(1)
        self.given = is_training.sum() - self.gaps

    def cells(self, places: Sequence[int]) -> dict[int, Counter[str]]:
        """How often each cell occurs. Counting stops once there are too many."""
        counts = {place: Counter[str]() for place in places}
        for part, rows in self._parts([self.columns[place] for place in places]) if places else ():
            for index, own in enumerate(counts.values()):
                if len(own) <= _MOST_IF_ASKED:
                    texts, which = part.texts(index)
                    for text, count in zip(texts, np.bincount(which[rows], minlength=len(texts)), strict=True):
                        if count and text.strip().lower() not in self._missing:
                            own[tidy(text)] += int(count)
        return counts

    def _parts(self, columns: Sequence[int]) -> Iterator[tuple[Part, np.ndarray]]:
        first = 0
        for part in self.table.parts(columns):
            yield part, self._is_training[first : first + len(part.lines)]
            first += len(part.lines)


def decide(table: Table, columns: Sequence[int], is_training: np.ndarray, reading: Reading) -> dict[int, Feature]:
    config, header, origin = reading.config, table.header, table.path
    asked, kept = (
        {find_column(name, header, f"data.{key}", origin) for name in getattr(config, key)}
        for key in ("categories", "keep_columns")
    )
    unusable = set(table.unusable)
    reading.leave_out((header[c] for c in columns if c in unusable), f"as bytes, times or structures in {origin}")
    columns = [column for column in columns if column not in unusable]
    survey = _Survey(table, columns, is_training, reading) if columns else None
    features, left_out = dict[int, Feature](), dict[str, list[str]]()
    if survey is not None:
        is_text = survey.numbers < survey.given
        may_count = [
            not survey.fractions[place] and (_IDENTIFIER.fullmatch(header[c]) or (c == 0 and not table.has_header))
            for place, c in enumerate(columns)
        ]
        cells = survey.cells([i for i, c in enumerate(columns) if is_text[i] or may_count[i] or c in asked])
        for place, column in enumerate(columns):
            is_category = column in asked or (is_text[place] and not _is_mistyped(survey, place, cells[place]))
            why = _why_not(survey, place, cells.get(place), is_category)
            if why and not (column in asked | kept and survey.given[place]):
                left_out.setdefault(why, []).append(header[column] or "one with no name")
                continue
            if is_category:
                if len(cells[place]) > _MOST_IF_ASKED:
                    raise InputError(
                        f"{origin}: {header[column]} has over {_MOST_IF_ASKED:,} values, too many for a category."
                    )
                features[column] = Feature(
                    categories=sorted(cells[place].keys() - slips(cells[place], header[column], reading))
                )
            else:
                mean = float(survey.sums[place] / max(survey.numbers[place], 1))
                features[column] = Feature(fill={"mean": mean, "zero": 0.0, "refuse": None}[config.fill])
            features[column]["flag"] = bool(survey.gaps[place])
    for why, names in left_out.items():
        reading.warn(
            f"Left out of {origin}, as {why}: {some_of(names)}." + " data.keep_columns keeps them." * (why != "empty")
        )
    if not features:
        raise InputError(
            f"{origin} has no column of numbers or categories to learn from. It has: {some_of(header, 12)}."
        )
    _tell({header[column]: feature for column, feature in features.items()}, reading)
    return features


def _is_mistyped(survey: _Survey, place: int, cells: Counter[str]) -> bool:
    """Whether it is a column of numbers with a few wrong cells, which are then refused by their line."""
    words = [count for text, count in cells.items() if survey.table.numbers.parse(text) is None]
    has_few_words = len(words) <= 3 and (len(cells) > _MOST_CODES or 1 in words)
    return 2 * survey.numbers[place] >= survey.given[place] and bool(survey.fractions[place] or has_few_words)


def _why_not(survey: _Survey, place: int, cells: Counter[str] | None, is_category: bool) -> str | None:
    table, name = survey.table, survey.table.header[survey.columns[place]]
    if name.lower() in ROW_NUMBERS:
        return "identifiers"
    if not survey.given[place]:
        return "empty"
    if cells is None:
        return None
    if is_category and all(map(_TIME.fullmatch, cells)):
        return "times"
    if is_category:
        return "identifiers or free text" if len(cells) > min(MOST_CATEGORIES, cells.total() / 2) else None
    values = [value for value in map(table.numbers.parse, cells) if value is not None]
    looks_counted = min(values) >= 1000 or max(values) - min(values) < 1.5 * len(values)
    is_distinct = len(cells) >= 0.9 * cells.total() and len(values) == len(cells)
    return "identifiers" if is_distinct and (table.has_header or (looks_counted and len(cells) >= 20)) else None


def _tell(features: dict[str, Feature], reading: Reading) -> None:
    categories = [f"{name} ({len(own['categories'])})" for name, own in features.items() if "categories" in own]
    if categories:
        reading.note(
            f"Categories, with a unit for each value: {some_of(categories)}. data.categories adds others, and "
            "data.ignore_columns leaves one out."
        )
    if flagged := [name for name, own in features.items() if own["flag"]]:
        reading.note(
            f"Gaps are flagged in a unit of their own, and numbers are filled with "
            f"{'zero' if reading.config.fill == 'zero' else 'the training mean'}: {some_of(flagged)}. "
            "data.fill and data.missing change that."
        )


def encode(table: Table, names: Sequence[str], features: Sequence[Feature], reading: Reading) -> np.ndarray:
    """[rows, units], mapped from a scratch file. The numbers come first, then the categories, and then the flags."""
    columns, count, missing = columns_named(names, table.header, table.path), 0, missing_of(reading)
    if wrong := [name for name, column in zip(names, columns, strict=True) if column in table.unusable]:
        raise InputError(f"{table.path}: the column {wrong[0]} holds neither numbers nor text.")
    numeric = np.array([place for place, own in enumerate(features) if "categories" not in own], int)
    fills = np.array([features[place].get("fill") for place in numeric], float)[:, None]
    is_flagged = np.array([own.get("flag", False) for own in features])
    categories = {place: own["categories"] for place, own in enumerate(features) if "categories" in own}
    new_gaps, unseen = np.zeros(len(features), bool), dict[str, str]()
    with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
        for part in table.parts(columns):
            values, gaps = part.numbers(table.numbers, missing)
            units = [np.where(gaps[numeric], fills, values[numeric])]
            for row, place in np.argwhere(np.isnan(units[0]).T)[:1]:
                raise _no_number(table, part, int(numeric[place]), row, names, gaps)
            for place, known in categories.items():
                (texts, which), numbers = part.texts(place), {text: number for number, text in enumerate(known)}
                alike = {plain(text): number for text, number in numbers.items()}
                own = np.array([numbers.get(tidy(text), alike.get(plain(text), -1)) for text in texts])[which]
                units.append(own == np.arange(len(known))[:, None])
                for row in np.flatnonzero((own < 0) & ~gaps[place])[:1]:
                    unseen.setdefault(names[place], texts[which[row]])
            rows = np.concatenate([*units, gaps[is_flagged]]).T
            file.write(rows.tobytes())
            count, new_gaps = count + len(rows), new_gaps | (gaps.any(1) & ~is_flagged)
    if not count:
        raise InputError(f"{table.path} has no rows of data below a header.")
    if unseen:
        listed = some_of([f"{text!r} in {name}" for name, text in unseen.items()])
        reading.warn(f"{table.path} has values that training never saw, which count as no category: {listed}.")
    if new_gaps.any():
        listed = some_of([names[int(place)] for place in np.flatnonzero(new_gaps)])
        reading.warn(f"{table.path} has gaps where training had none, which are filled but not flagged: {listed}.")
    return np.memmap(file.name, np.float64, "r", shape=(count, rows.shape[1]))


def _no_number(table: Table, part: Part, place: int, row: Any, names: Sequence[str], gaps: np.ndarray) -> InputError:
    (texts, which), mark = part.texts(place), "comma" if table.numbers.decimal == "," else "point"
    problem = f"has {texts[which[row]]!r}, which is not a number with a decimal {mark}"
    problem = "has no value" if gaps[place, row] else problem
    return InputError(
        f"{table.path}, line {part.lines[row]}: the column {names[place]} {problem}. "
        "Correct it, or name the column in data.ignore_columns or data.categories, or the cell in data.missing."
    )
