"""Turns the cells of a table's target columns into labels.

That takes three decisions: which cells are gaps (have no value), which spellings are one class, and whether whole
numbers are classes or quantities.
"""

import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat
from pcn_dist.data.formats.tabular.table_spellings import RARE_SHARE, USUAL_GAPS, find_misspellings, gap_spellings, tidy
from pcn_dist.data.source_data import LabelError, Reading

# The spellings of a gap in a column of numbers that runs of earlier releases knew. To those, `None` was a class.
_FIRST_GAPS = USUAL_GAPS - {"none", "<na>", "."}
_LEAST_QUANTITIES = 20  # fewer different whole numbers are always classes
_UNBROKEN_SHARE = 0.9  # of the whole numbers in their range


class Labels(NamedTuple):
    """The labels of one split."""

    values: np.ndarray  # [rows, targets]
    is_labelled: np.ndarray  # for each row, whether none of its targets is a gap


class TableTargets(NamedTuple):
    """The labels of all splits that have any, and what whole numbers among them mean."""

    labels: Mapping[str, Labels]
    spellings: Mapping[int, str] | None = None  # how each number was written, such as 007
    are_quantities: bool = False  # and not classes


def read_targets(
    cells: Mapping[str, np.ndarray], number_format: NumberFormat, name: str, reading: Reading
) -> TableTargets:
    """Decide on the training split how to read the targets, and read all splits so.

    `cells` has each split's text as [rows, targets], and `name` names those columns in warnings.
    """
    if "train" not in cells:
        return TableTargets({})
    counts: Counter[str] = Counter()
    for text, count in zip(*np.unique(cells["train"], return_counts=True), strict=True):
        counts[tidy(text)] += int(count)

    gaps = gap_spellings(reading)
    has_words = any(number_format.parse(text) is None and text.lower() not in gaps for text in counts)
    corrections = _class_corrections(counts, name, reading) if has_words else {}
    corrected = {split: _corrected(split_cells, corrections, gaps) for split, split_cells in cells.items()}
    labels = parse_targets(corrected, number_format)
    train = labels["train"]
    if train.values.dtype.kind != "i" or train.values.shape[1] > 1:
        return TableTargets(labels)

    spellings = _commonest_spellings(counts, number_format)
    are_codes = any(text[0] == "0" and text[1:2].isdigit() for text in spellings.values())  # such as 007
    if reading.config.targets != "auto" or are_codes or not _look_like_quantities(train.values[train.is_labelled]):
        return TableTargets(labels, spellings)
    reading.warn(
        f"{name} has {len(spellings):,} different whole numbers, which are taken for quantities. "
        "data.targets=classes makes each a class, and data.targets=values silences this."
    )
    return TableTargets(labels, spellings, are_quantities=True)


def gaps_among_numbers(reading: Reading) -> frozenset[str]:
    """Return the spellings of a gap, for a caller that uses `parse_targets` without `read_targets`.

    They are the fewer of earlier releases if `data.missing` is set, or if the run has a class such as `None`.
    """
    if reading.config.missing or has_gap_for_class(reading.run_classes):
        return _FIRST_GAPS
    return USUAL_GAPS


def has_gap_for_class(classes: Collection[str]) -> bool:
    """Whether a class is spelled like a gap that earlier runs did not know."""
    return any(name.lower() in USUAL_GAPS - _FIRST_GAPS for name in classes)


def parse_targets(
    cells: Mapping[str, Any], number_format: NumberFormat, gaps: Collection[str] = _FIRST_GAPS
) -> dict[str, Labels]:
    """Parse each split's [rows, targets] of text, with no corrections. `gaps` count as such only among numbers.

    The labels are text if any cell of any split is a word, else floats if any has a fraction, and else integers.
    """
    arrays = {split: np.array(rows, str) for split, rows in cells.items()}
    uniques = {split: np.unique(array, return_inverse=True) for split, array in arrays.items()}
    numbers = {text: number_format.parse(text) for texts, _ in uniques.values() for text in texts.tolist()}
    words = [text for text, number in numbers.items() if number is None and text.lower() not in gaps]
    has_fractions = any(number is not None and number % 1 for number in numbers.values())
    if words and has_fractions:
        raise LabelError(f"The targets are real numbers but for {words[0]!r}. Correct that, or leave its cell empty.")

    labels = {}
    for split, (texts, inverse) in uniques.items():
        if words:  # then "NA" may be a class
            values = np.array([unicodedata.normalize("NFC", text) for text in texts.tolist()])
            has_value = texts != ""
        else:
            values = np.array([numbers[text] or 0.0 for text in texts.tolist()])
            has_value = np.array([numbers[text] is not None for text in texts.tolist()])
            if not has_fractions:
                values = values.astype(np.int64)
        indices = inverse.reshape(arrays[split].shape)
        labels[split] = Labels(values[indices], is_labelled=has_value[indices].all(axis=1))
    return labels


def _class_corrections(counts: Counter[str], name: str, reading: Reading) -> dict[str, str]:
    """Map cells of a column of words to what they stand for: a gap to "", and a misspelling to its class.

    Among words, a common NA is a class, as for North America, unless `data.missing` says what gaps are.
    """
    gaps = gap_spellings(reading)
    corrections = {}
    for text, count in counts.most_common():
        if text.lower() not in gaps:
            continue
        if not text or reading.config.missing:
            corrections[text] = ""
        elif count >= RARE_SHARE * counts.total():
            corrections[text] = text
            reading.warn(f"In {name}, {text} is taken for a class. data.missing settles that.")
        else:
            corrections[text] = ""
            reading.warn(f"In {name}, {text} is taken for a gap. data.missing settles that.")
    other_counts = Counter({text: count for text, count in counts.items() if text not in corrections})
    return corrections | find_misspellings(other_counts, name, reading)


def _corrected(cells: np.ndarray, corrections: Mapping[str, str], gaps: Collection[str]) -> np.ndarray:
    """Return the cells tidied and corrected, with every gap empty."""
    texts, indices = np.unique(cells, return_inverse=True)
    corrected = []
    for text in map(tidy, texts.tolist()):
        if text in corrections:
            corrected.append(corrections[text])
        elif text.lower() in gaps:
            corrected.append("")
        else:
            corrected.append(text)
    return np.array(corrected, str)[indices].reshape(cells.shape)


def _commonest_spellings(counts: Counter[str], number_format: NumberFormat) -> dict[int, str]:
    """Return how each whole number is most often written."""
    spellings = {}
    for text, _ in reversed(counts.most_common()):  # so the commonest is stored last
        number = number_format.parse(text)
        if number is not None:
            spellings[int(number)] = text
    return spellings


def _look_like_quantities(values: np.ndarray) -> bool:
    """Whether whole numbers measure something.

    Class numbers are few, or count up from 0 or 1, or are scattered codes that each recur.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _LEAST_QUANTITIES:
        return False
    span = int(distinct[-1]) - int(distinct[0]) + 1
    if len(distinct) < _UNBROKEN_SHARE * span:  # scattered
        return bool((counts == 1).mean() >= RARE_SHARE)
    if abs(distinct[0]) <= 1:  # counted, but a class would have two samples or more
        return len(distinct) > len(values) / 2
    return True
