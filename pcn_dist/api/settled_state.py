"""A settled batch, as users see it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.inference.stats import InferenceStats, residual_of
from pcn_dist.network.rules.settled import Settled


@dataclass(frozen=True)
class History:
    """Row 0 is from before inference, and row t from after step t."""

    names: list[str]  # the predictions, then any priors
    energies: Tensor  # [steps + 1, names], batch means
    latents: list[Tensor] | None  # each [steps + 1, samples, ...], with `record=True`

    def __len__(self) -> int:
        return len(self.energies)


class State:
    """The nodes and errors of one batch, after inference. Tensors are [samples, *shape of their node]."""

    def __init__(
        self, settled: Settled, known: Tensor | None = None, whole: tuple[InferenceStats, int] | None = None
    ) -> None:
        """`whole` has the trace and the samples of a batch of which `settled` is only the last micro-batch."""
        self._last, self._known, self._values = settled, known, dict[str, Tensor]()
        self.network, (self._stats, self.samples) = settled.network, whole or (settled.stats, settled.samples)

    @property
    def _settled(self) -> Settled:
        if self.samples != self._last.samples:
            raise InputError(
                "A step in micro-batches keeps only its energies, to keep memory flat. pcn_dist.infer gives the rest."
            )
        return self._last

    def __repr__(self) -> str:
        latents = ", ".join(self.network.latents)
        return f"State of {self.samples} samples, with the energy {self.energy:.4g} and the latents {latents}"

    @property
    def latents(self) -> list[Tensor]:
        """[X1, ..., XL]."""
        return [self.value(node) for node in self._settled.latents()]

    @cached_property
    def errors(self) -> dict[str, Tensor]:
        """E = target - prediction, by the prediction's name."""
        return dict(self._settled.errors())

    @property
    def energy(self) -> Tensor:
        """The mean over the samples."""
        return self._stats.energies[-1].sum() / max(self.samples, 1)

    @property
    def output(self) -> Tensor | None:
        """The label node's prediction, or its value if nothing predicts it. None if there is no label node.

        If a label was given, it has pulled on this. So only a state without one measures accuracy.
        """
        if LABEL not in self.network.shapes:
            return None
        return self.predicted(LABEL) if self._is_predicted(LABEL) else self.value(LABEL)

    @property
    def residual(self) -> Tensor | None:
        """The norm of the latents' gradient at the end, over its norm at the start. `Trainer.step` saves that cost."""
        squared = self._stats.squared_gradients
        return None if squared is None else residual_of(squared)

    @cached_property
    def history(self) -> History:
        means = self._stats.energies / max(self.samples, 1)
        return History(self.network.energy_names, means, self._last.latents_by_step())

    @property
    def energies(self) -> Tensor:
        """`history.energies`, summed over the samples."""
        return self._stats.energies

    @property
    def steps_used(self) -> Tensor:
        """Summed over the samples, which differ under `tolerance`."""
        return self._stats.steps_used

    def value(self, node: str) -> Tensor:
        """Of any node. The unknown part of a partly known input is what is predicted of it."""
        if node not in self._values:
            if node not in self.network.shapes and node not in self._settled.latents():
                raise InputError(f"The network has no node {node}. {suggest(node, self.network.shapes)}")
            self._values[node] = self._settled.value(node)
            if node == INPUT and self._known is not None:
                self._values[node] = torch.where(self._known > 0, self._values[node], self.predicted(node))
        return self._values[node]

    def predicted(self, node: str) -> Tensor:
        """What the node's first prediction expects of it, as `predicted("input")` does the reconstruction."""
        if not self._is_predicted(node):
            raise InputError(f"Nothing in this network predicts {node}.")
        return self._settled.predicted(node)

    def _is_predicted(self, node: str) -> bool:
        return bool(self.network.predictors(node)) or (self.network.is_discriminative and node != INPUT)
