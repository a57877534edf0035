"""What `pcn-dist compare` knows of some runs: which belong together, and their results over seeds.

A *row* is the runs that have the same settings, apart from their seeds. Its *baseline* is the row under backprop that
has the same value of each setting that matters to backprop.
"""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.report.numbers import main_score


class Spread(NamedTuple):
    """A result over seeds."""

    mean: float
    std: float | None  # the sample's, with n - 1; None for a single seed
    seeds: int


@dataclass(frozen=True)
class Run:
    """One seed of a row.

    Attributes:
        status: `finished`, `diverged`, `stopped`, or `unfinished` if it is still training or was killed.
        results: The numbers in its summary, as `by_sign` names them. Empty unless it has finished.
    """

    folder: RunFolder
    seed: int
    status: str
    results: dict[str, float]


@dataclass(eq=False, kw_only=True)
class Row:
    """The runs that differ only in their seeds.

    Attributes:
        settings: The value of each of the comparison's keys, or None where it has no effect on these runs.
        kind: Their `model.kind`.
        is_backprop: Whether they learn by backprop, and so have no inference.
        nudging: Their `learning.nudging`.
        nudges_loss: Whether their energy holds the loss times β.
        is_layer_local: Whether each layer reads only its neighbours during inference.
        holds_gates: Their `inference.hold_gates`.
        runs: In the order of their seeds, each of which occurs once.
        baseline: The row to measure this one against, if the comparison has it.
        is_chosen: Whether it has the best validation score of all rows under its rule.
    """

    settings: dict[str, str | None]
    kind: str
    is_backprop: bool
    nudging: str
    nudges_loss: bool
    is_layer_local: bool
    holds_gates: bool
    runs: list[Run]
    baseline: "Row | None" = None
    is_chosen: bool = False

    def count(self, *statuses: str) -> int:
        """Return how many of the runs have one of these statuses."""
        return sum(run.status in statuses for run in self.runs)

    def by_seed(self, key: str) -> dict[int, float]:
        """Return one result of each run that has it."""
        return {run.seed: run.results[key] for run in self.runs if key in run.results}

    def spread(self, key: str) -> Spread | None:
        """Return a result over the runs that have it, or None if none does."""
        return _spread_of(list(self.by_seed(key).values()))

    def difference(self, key: str, other: "Row | None") -> Spread | None:
        """Return a result less the other row's, seed by seed, or None if they have no finished seed in common."""
        if other is None:
            return None
        own = self.by_seed(key)
        others = other.by_seed(key)
        return _spread_of([own[seed] - others[seed] for seed in own if seed in others])


@dataclass
class Comparison:
    """Rows side by side. `keys` are the settings that differ between them."""

    keys: list[str]
    rows: list[Row]
    result_keys: list[str] = field(init=False)  # of any run

    def __post_init__(self) -> None:
        self.result_keys = list(dict.fromkeys(key for row in self.rows for run in row.runs for key in run.results))

    def main_scores(self) -> list[str]:
        """Return the key of the main score on validation data and on test data, as far as the runs have them."""
        key = main_score(self.result_keys)
        if key is None:
            return []
        name = key.partition("/")[2]
        return [key for key in (f"validation/{name}", f"test/{name}") if key in self.result_keys]


def _spread_of(values: Sequence[float]) -> Spread | None:
    if not values:
        return None
    std = statistics.stdev(values) if len(values) > 1 else None
    return Spread(statistics.fmean(values), std, len(values))
