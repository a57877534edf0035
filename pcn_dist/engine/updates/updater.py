"""`Updater`: what the two ways of stepping the weights have in common. `optim/rules.py` defines rules and moments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.updates.sync import MetricsGetter, Moments, Sync
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network
from pcn_dist.optim.rules import is_vector, rules_for, state_names
from pcn_dist.optim.stored_state import weight_prefixes

# Keeps clipping from dividing by zero. It is that of torch's `clip_grad_norm_`.
_CLIP_EPSILON = 1e-6


class Updater(ABC):
    """Sums the gradients over the ranks, clips them, and steps the weights. It holds the optimizer's state.

    Attributes:
        needs_closure: Whether a step evaluates the energy itself, as one of L-BFGS does.
        can_be_traced: Whether `update` can be part of a larger compiled graph.
    """

    needs_closure = False
    can_be_traced = False

    def __init__(self, network: Network, config: LearningConfig, sync: Sync) -> None:
        self.network = network
        self.config = config
        self.sync = sync
        self.weights = sync.weights
        self._rules = rules_of(network, self.weights, config)
        self._part_rules = [self._rules[owner] for owner in sync.owners]
        self._vector_parts = {place for place, owner in enumerate(sync.owners) if is_vector(self.weights[owner])}
        # Checkpoints count the frozen weights too, and a tied one by its first place.
        listed = network.listed_weights()
        prefixes = weight_prefixes(rules_of(network, listed, config))
        self._prefix_of: dict[Tensor, str] = dict(reversed(list(zip(listed, prefixes, strict=True))))
        self._other_prefixes = set(prefixes) - {self._prefix_of[weight] for weight in self.weights}

    @abstractmethod
    def update(
        self, gradients: Iterable[Tensor | None], rate: Scalar, get_metrics: MetricsGetter | None = None
    ) -> Tensor | None:
        """Step the weights by the sum of all ranks' `gradients`, and return the sum of their metrics."""

    @abstractmethod
    def _moments_of_parts(self) -> Sequence[Moments]:
        """Return the very tensors in which the optimizer keeps the state of each part that this rank steps."""

    def weight_norm(self) -> Tensor:
        """Return a size of the weights that is finite only if they all are. Every rank must call this."""
        return self.sync.weight_norm(self.network.parameters())

    def state(self) -> dict[str, Tensor]:
        """Return the optimizer's state, under a checkpoint's keys. Every rank must call this."""
        state = {}
        for weight, moments in self.moments_by_weight().items():
            for name, moment in moments.items():
                # The counts may be views of one tensor, which a file cannot hold apart.
                state[f"{self._prefix_of[weight]}/{name}"] = moment.clone() if name == "step" else moment
        return state

    def keeps(self, key: str) -> bool:
        """Whether a checkpoint's tensor is this rank's concern: it is, unless it belongs to another stage's weight."""
        return "/".join(key.split("/")[:3]) not in self._other_prefixes

    def state_to_fill(self, outline: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return tensors for a checkpoint's shards to be read into, and `load` to take. `outline` has the shapes."""
        return {key: moment for key, moment in self.state().items() if key in outline}

    def fits(self, state: Mapping[str, Any]) -> bool:
        """Whether a `state` comes from the same optimizer. This talks to no other rank."""
        pairs = zip(self.weights, self._rules, strict=True)
        return set(state) == {f"{self._prefix_of[w]}/{name}" for w, rule in pairs for name in state_names(rule)}

    @torch.no_grad()
    def load(self, state: Mapping[str, Tensor]) -> None:
        """Restore what `state` returned, on any number of ranks. What it lacks starts from zero.

        Every rank asks `state` for each of its tensors once, in the same order, and holds only one at a time.
        """
        of_parts = self._moments_of_parts()
        position_of = {owner: position for position, owner in enumerate(self.sync.owners)}
        for index, (weight, rule) in enumerate(zip(self.weights, self._rules, strict=True)):
            for name in state_names(rule):
                whole = state.get(f"{self._prefix_of[weight]}/{name}")
                if index not in position_of:
                    continue
                moment = of_parts[position_of[index]][name]
                if whole is None:
                    moment.zero_()
                elif name == "step":
                    moment.fill_(float(whole))
                else:
                    self.sync.fill(position_of[index], moment, whole)

    def moments_by_weight(self) -> dict[Tensor, Moments]:
        """Return each weight's state, for another updater's `load_by_weight`. Every rank must call this."""
        return dict(zip(self.weights, self.sync.whole_moments(self._moments_of_parts()), strict=True))

    def load_by_weight(self, by_weight: Mapping[Any, Moments]) -> None:
        """Restore what `moments_by_weight` returned. A weight whose shape has changed starts from zero."""
        state: dict[str, Tensor] = {}
        for weight in self.weights:
            saved = by_weight[weight]
            if all(name == "step" or value.shape == weight.shape for name, value in saved.items()):
                state |= {f"{self._prefix_of[weight]}/{name}": value for name, value in saved.items()}
        self.load(state)

    def _clipping(self, gradients: Sequence[Tensor], factor: Tensor | None = None) -> Tensor | None:
        """Return the one multiplier that applies `factor` and then `learning.clip`, or None if there is neither."""
        if self.config.clip is None:
            return factor
        norm = self.sync.norm(gradients)  # every rank takes it, even one with no gradients: it may be a collective
        if factor is None:
            return (self.config.clip / (norm + _CLIP_EPSILON)).clamp(max=1)
        return torch.minimum(self.config.clip / (norm + _CLIP_EPSILON / factor), factor)


def rules_of(network: Network, weights: Sequence[Tensor], config: LearningConfig) -> tuple[str, ...]:
    """Return the rule of each of a network's weights."""
    return rules_for(weights, config, network.outer_weights() if config.optimizer == "muon" else ())
