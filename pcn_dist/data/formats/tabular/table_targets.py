"""A table's targets: which cells are gaps, which spellings are one class, and whether whole numbers are quantities."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcn_dist.data.formats.tabular.csv_numbers import Numbers
from pcn_dist.data.formats.tabular.table_columns import TargetCells
from pcn_dist.data.formats.tabular.table_spellings import RARE, missing_of, slips, tidy
from pcn_dist.data.source_data import Reading

_MANY_VALUES = 20


class TableTargets(NamedTuple):
    labels: Mapping[str, tuple[np.ndarray, np.ndarray]]  # by split, with which rows have them
    spellings: Mapping[int, str] | None = None  # of classes that are numbers
    are_quantities: bool = False


def read_targets(cells: Mapping[str, np.ndarray], numbers: Numbers, name: str, reading: Reading) -> TableTargets:
    """`cells` has each split's [rows, targets] of text."""
    if "train" not in cells:
        return TableTargets({})
    counts, missing = Counter[str](), missing_of(reading)
    for text, count in zip(*np.unique(cells["train"], return_counts=True), strict=True):
        counts[tidy(text)] += int(count)
    has_words = any(numbers.parse(text) is None and text.lower() not in missing for text in counts)
    renamed = _class_spellings(counts, name, reading) if has_words else {}

    def mended(own: np.ndarray) -> np.ndarray:
        texts, which = np.unique(own, return_inverse=True)
        tidied = map(tidy, texts.tolist())
        return np.array([renamed.get(t, "" if t.lower() in missing else t) for t in tidied], str)[which].reshape(
            own.shape
        )

    labels = TargetCells(numbers).parse_all({split: mended(own) for split, own in cells.items()})
    values, is_given = labels["train"]
    if values.dtype.kind != "i" or values.shape[1] > 1:
        return TableTargets(labels)
    known = [(numbers.parse(text), text) for text, _ in reversed(counts.most_common())]
    spellings = {int(value): text for value, text in known if value is not None}
    are_codes = any(text[0] == "0" and text[1:2].isdigit() for text in spellings.values())
    are_quantities = reading.config.targets == "auto" and not are_codes and _are_quantities(values[is_given])
    if are_quantities:
        reading.warn(
            f"{name} has {len(spellings):,} different whole numbers, which are taken for quantities. "
            "data.targets=classes makes each a class, and data.targets=values silences this."
        )
    return TableTargets(labels, spellings, are_quantities)


def _class_spellings(counts: Counter[str], name: str, reading: Reading) -> dict[str, str]:
    """Among words, NA may be a class."""
    renamed = dict[str, str]()
    for text, count in counts.most_common():
        if text.lower() in missing_of(reading):
            is_class = text and not reading.config.missing and count >= RARE * counts.total()
            renamed[text] = text if is_class else ""
            if text and not reading.config.missing:
                reading.warn(
                    f"In {name}, {text} is taken for {'a class' if is_class else 'a gap'}. data.missing settles that."
                )
    return renamed | slips(Counter({text: n for text, n in counts.items() if text not in renamed}), name, reading)


def _are_quantities(values: np.ndarray) -> bool:
    """Class numbers are few, or count up from 0 or 1, or are scattered codes that each recur."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _MANY_VALUES:
        return False
    is_unbroken = len(distinct) >= 0.9 * (int(distinct[-1]) - int(distinct[0]) + 1)
    if is_unbroken and abs(distinct[0]) <= 1:
        return len(distinct) > len(values) / 2
    return bool(is_unbroken or (counts == 1).mean() >= RARE)
