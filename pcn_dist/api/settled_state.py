"""`State`, the view of a settled batch that `infer` and `Trainer.step` return."""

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
    """The course of inference. Row 0 is from before the first step, and row t from after step t.

    Attributes:
        names: The terms of the energy: each prediction, and then each prior, which is a penalty on a latent.
        energies: The batch's mean of each term, as [steps + 1, names]. A `Trainer` with `track_energy=False` keeps
            only the first and last rows.
        latents: Each latent, as [steps + 1, samples, ...]. None unless `infer` or `step` had `record=True`.
    """

    names: list[str]
    energies: Tensor
    latents: list[Tensor] | None

    def __len__(self) -> int:
        return len(self.energies)


class State:
    """One batch after inference: its nodes, its errors and its energy.

    A *node* is the input, the label or a latent, and its tensor is [samples, *shape of the node]. A *prediction*
    computes what it expects of one node from others, and its *error* is that node less what it expects. The *energy*
    sums the cost of all errors.

    `infer` and `Trainer.step` make states. That of a step in several micro-batches has only the energies, and raises
    an `InputError` when asked for a node or an error.

    Attributes:
        network: The network that settled.
        samples: The number of samples.
    """

    def __init__(
        self, settled: Settled, known: Tensor | None = None, whole: tuple[InferenceStats, int] | None = None
    ) -> None:
        # `known` masks a partly observed input. If `settled` is only the last of several micro-batches, `whole` has
        # the stats of all, and their number of samples.
        self.network = settled.network
        self._stats, self.samples = whole or (settled.stats, settled.samples)
        self._last_micro_batch = settled
        self._known = known
        # `value` gives the same tensor each time, so that `learn` sees what a user has written into it.
        self._values: dict[str, Tensor] = {}

    def __repr__(self) -> str:
        latents = ", ".join(self.network.latents)
        return f"State of {self.samples} samples, with the energy {self.energy:.4g} and the latents {latents}"

    @property
    def latents(self) -> list[Tensor]:
        """The settled latents, in order from the input side."""
        return [self.value(node) for node in self._settled.latents()]

    @cached_property
    def errors(self) -> dict[str, Tensor]:
        """Each prediction's error, `target - prediction`, by the prediction's name."""
        return dict(self._settled.errors())

    @property
    def energy(self) -> Tensor:
        """The energy after the last step, as a mean over the samples."""
        return self._stats.energies[-1].sum() / max(self.samples, 1)

    @property
    def output(self) -> Tensor | None:
        """What is predicted of the label node, or its value if nothing predicts it. None if there is no label node.

        If a label was given, it has pulled on this. So only a state without one measures accuracy.
        """
        if LABEL not in self.network.shapes:
            return None
        return self.predicted(LABEL) if self._is_predicted(LABEL) else self.value(LABEL)

    @property
    def residual(self) -> Tensor | None:
        """The norm of the latents' gradient after inference, over its norm before. Near zero, they have settled.

        It is None for a state from `Trainer.step`, which saves that cost.
        """
        squared_gradients = self._stats.squared_gradients
        return None if squared_gradients is None else residual_of(squared_gradients)

    @cached_property
    def history(self) -> History:
        """The energies after each step, and the latents too if they were recorded."""
        means = self._stats.energies / max(self.samples, 1)
        return History(self.network.energy_names, means, self._last_micro_batch.latents_by_step())

    @property
    def energies(self) -> Tensor:
        """As `history.energies`, but summed over the samples."""
        return self._stats.energies

    @property
    def steps_used(self) -> Tensor:
        """The inference steps that were taken, summed over the samples. Under `tolerance` each takes its own number."""
        return self._stats.steps_used

    def value(self, node: str) -> Tensor:
        """Return a node's value after inference.

        Args:
            node: "input", "label", or a name in `network.latents`.

        Returns:
            The value, as [samples, *shape of the node]. Where the input was not `known`, it is filled in with what is
            predicted of it.
        """
        if node not in self._values:
            if node not in self.network.shapes and node not in self._settled.latents():
                raise InputError(f"The network has no node {node}. {suggest(node, self.network.shapes)}")
            value = self._settled.value(node)
            if node == INPUT and self._known is not None:
                value = torch.where(self._known > 0, value, self.predicted(node))
            self._values[node] = value
        return self._values[node]

    def predicted(self, node: str) -> Tensor:
        """Return what the network expects of a node. `predicted("input")` is the reconstruction of the input.

        Args:
            node: "input", "label", or a name in `network.latents`.

        Returns:
            What the node's first prediction gives, as [samples, *shape of the node].

        Raises:
            InputError: If nothing predicts the node.
        """
        if not self._is_predicted(node):
            raise InputError(f"Nothing in this network predicts {node}.")
        return self._settled.predicted(node)

    @property
    def _settled(self) -> Settled:
        """The whole batch, if it settled in one piece."""
        if self.samples != self._last_micro_batch.samples:
            raise InputError(
                "A step in micro-batches keeps only its energies, to keep memory flat. pcn_dist.infer gives the rest."
            )
        return self._last_micro_batch

    def _is_predicted(self, node: str) -> bool:
        # A network of `from_module` lists no predictors, but its forward pass predicts every node after the input.
        return bool(self.network.predictors(node)) or (self.network.is_discriminative and node != INPUT)
