"""A prediction at work on one batch."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from pcn_dist.model.prediction import Prediction
from pcn_dist.model.workspace import Precision, Workspace

Nodes = Mapping[str, Tensor]


class Link:
    """Holds the drive A, the mean f(A) and the error E of one prediction, in buffers that it reuses.

    A node's value is its start plus its shift, and E = (base - f(A)) + the target's shift. Keeping the two
    apart preserves errors that are far smaller than the rounding of the states.
    """

    drive: Tensor
    mean: Tensor
    base: Tensor  # the target's start, less the skip's
    error: Tensor

    def __init__(self, prediction: Prediction, precision: Precision) -> None:
        # Plain attributes: the inner loops read them often, and a module's are slower.
        self.prediction = prediction
        self.sources, self.target, self.skip = prediction.sources, prediction.target, prediction.skip
        self.activation, self.weight = prediction.activation, prediction.precision_weight
        self.work = Workspace(precision)
        self.known: Tensor | None = None  # 1 where the target was observed, if only part of it was
        self.is_zero = False  # the error is exactly zero, so there is nothing to pass on

    def predict(self, starts: Nodes) -> None:
        """Predict from the nodes' starts, with the current weights."""
        self._activate(self.prediction.predict(self.work, [starts[node] for node in self.sources]))

    def aim(self, starts: Nodes) -> None:
        """Take the error against the target's start."""
        self.base = starts[self.target] if self.skip is None else starts[self.target] - starts[self.skip]
        self.is_zero = False
        self.compare({})

    def start_target(self, starts: Nodes) -> Tensor:
        """The start that leaves no error at the target."""
        self.base = self.mean.clone()
        self.error = self.work.scratch("error", self.mean).zero_()
        self.is_zero = True
        return self.base if self.skip is None else self.base + starts[self.skip]

    def follow(self, starts: Nodes, shifts: Nodes) -> None:
        """Predict again if a source has moved. Until one does, the prediction is a constant."""
        moved = [shifts.get(node) for node in self.sources]
        if any(shift is not None for shift in moved):
            self._activate(self.prediction.follow(self.work, [starts[node] for node in self.sources], moved))
            self.is_zero = False

    def compare(self, shifts: Nodes) -> None:
        if self.is_zero and self.target not in shifts and self.skip not in shifts:
            return
        self.is_zero = False
        self.error = torch.sub(self.base, self.mean, out=self.work.scratch("error", self.mean))
        if self.target in shifts:
            self.error.add_(shifts[self.target])
        if self.skip is not None and self.skip in shifts:
            self.error.sub_(shifts[self.skip])
        if self.known is not None:
            self.error.mul_(self.known)

    def signal(self, error: Tensor) -> Tensor:
        """H = E * f'(A)."""
        return self.activation.modulate(error, self.drive, self.mean, self.work.scratch("modulated", self.mean))

    def pass_back(self, error: Tensor, into: Nodes, scale: float) -> None:
        """Add scale * `error`, carried back through the prediction, to those nodes that `into` holds."""
        totals = [into.get(node) for node in self.sources]
        if any(total is not None for total in totals):
            self.prediction.feed_back(self.work, self.signal(error), totals, scale)
        if self.skip is not None and self.skip in into:
            into[self.skip].add_(error, alpha=scale)

    def twice_energy(self) -> Tensor:
        return self.activation.twice_energy(self.error, self.drive, self.base)

    def select(self, rows: Tensor) -> "Link":
        """The link of some of the samples."""
        part = copy.copy(self)
        part.work = self.work.select(rows)
        part.drive, part.mean = self.drive[rows], self.mean[rows]
        part.base, part.error = self.base[rows], self.error[rows]
        part.known = None if self.known is None else self.known[rows]
        return part

    def _activate(self, drive: Tensor) -> None:
        self.drive = drive
        self.mean = self.activation.apply(drive, self.work.scratch("mean", drive))
