"""The optimizer that the `learning` config describes: it sums the gradients, clips them, and steps the weights.

A weight's *rule* is the update that it gets, such as "adam". Its *moments* are the running averages that the rule
keeps for it. `steps` defines both.

A weight is *idle* in a batch that gave it no gradient on any rank. A *hooked* model is a user's own `nn.Module`, and
only such a model can have idle weights.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.updates.all_reduce import GradReducer, MetricsGetter, Reduced
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network
from pcn_dist.numerics.rows import share_memory
from pcn_dist.numerics.tracing import is_tracing
from pcn_dist.optim.rules import MOMENTS, OptimizerState, optimize, rules_for
from pcn_dist.torch_private import foreach_mul, foreach_mul_, foreach_norm

# Keeps clipping from dividing by zero. It is that of torch's `clip_grad_norm_`.
_CLIP_EPSILON = 1e-6


class Optimizer:
    """Sums the gradients over the ranks, after which every rank takes the whole step."""

    needs_closure = False  # whether a step evaluates the energy itself, as one of L-BFGS does

    def __init__(self, network: Network, config: LearningConfig, group: Communicator) -> None:
        self.network = network
        self.config = config
        self.group = group
        self.weights = network.learned_weights()
        self.rules = rules_for(network, self.weights, config)
        self.reducer = GradReducer(self.weights, group, config.wire)
        self.moments = self._new_moments()
        self._prefixes = self._state_prefixes()
        self._wraps_model = adapter_for(network).wraps_model

    @property
    def can_be_traced(self) -> bool:
        """Whether `sum` and `step` can be part of a larger compiled graph."""
        return self.group.size == 1

    def sum(self, gradients: Iterable[Tensor | None], get_metrics: MetricsGetter | None = None) -> Reduced:
        """Return the sums over the ranks of the gradients, and of the vector that `get_metrics` returns.

        A gradient is None where this rank's shard did not use the weight. Only then does this wait for the device, to
        learn whether another rank did.
        """
        if not self._wraps_model:
            return self._reduce(cast(Iterable[Tensor], gradients), get_metrics)
        gradients = list(gradients)
        idle = frozenset(index for index, gradient in enumerate(gradients) if gradient is None)
        pairs = zip(self.weights, gradients, strict=True)
        filled = [torch.zeros_like(weight) if gradient is None else gradient for weight, gradient in pairs]
        if self.group.size == 1:
            return self._reduce(filled, get_metrics)._replace(idle=idle)

        # A flag for each weight travels with the metrics, and its sum counts the ranks that used the weight.
        is_used = filled[0].new_ones(len(filled))
        if idle:
            is_used[sorted(idle)] = 0
        reduced = self._reduce(filled, lambda: torch.cat([is_used, get_metrics()]) if get_metrics else is_used.clone())
        assert reduced.metrics is not None
        user_counts = reduced.metrics[: len(filled)].tolist() if idle else []
        metrics = reduced.metrics[len(filled) :] if get_metrics else None
        return Reduced(reduced.gradients, metrics, frozenset(index for index in idle if not user_counts[index]))

    @as_graph
    def step(
        self,
        gradients: Sequence[Tensor],
        rate: Scalar,
        factor: Tensor | None = None,
        idle: frozenset[int] = frozenset(),
    ) -> None:
        """Update the weights in place, from the gradients that `sum` returned, times any `factor`.

        As in torch, neither momentum nor decay moves an `idle` weight.
        """
        # Not `self.weights`: while it traces, the compiler puts other tensors into the network.
        weights = self.network.learned_weights()
        # A hooked model's gradients are spent after this. Between ranks they are disjoint views of one buffer.
        in_place = self._wraps_model and not is_tracing() and (self.group.size > 1 or not share_memory(gradients))
        scaled = self._scale_and_clip(gradients, factor, in_place=in_place)
        optimize(self.config, weights, scaled, self.moments, rate, idle)

    def weight_norm(self) -> Tensor:
        """Return a size of the weights that is finite only if they all are. Every rank must call this."""
        weights = [weight.detach() for weight in self.network.parameters()]
        return torch.stack(foreach_norm(weights)).sum()

    def state(self) -> dict[str, Tensor]:
        """Return the moments and Adam's step counts, for a checkpoint. Every rank must call this.

        The keys are `optimizer/N/WEIGHT/NAME`, numbered as torch's optimizers would number them.
        """
        all_moments, all_steps = self._whole_moments()
        state: dict[str, Tensor] = {}
        for prefix, rule, moments, steps in zip(self._prefixes, self.rules, all_moments, all_steps, strict=True):
            for name, moment in zip(MOMENTS[rule], moments, strict=True):
                state[f"{prefix}/{name}"] = moment
            if rule == "adam":
                state[f"{prefix}/step"] = steps.clone()
        return state

    def state_keys(self) -> set[str]:
        """Return the keys of `state`, without talking to the other ranks."""
        keys: set[str] = set()
        for prefix, rule in zip(self._prefixes, self.rules, strict=True):
            keys.update(f"{prefix}/{name}" for name in MOMENTS[rule])
            if rule == "adam":
                keys.add(f"{prefix}/step")
        return keys

    def load(self, state: Mapping[str, Tensor]) -> None:
        """Restore what `state` returned, on any number of ranks. What it lacks starts from zero.

        Every rank asks `state` for each of its tensors once, in the same order, and holds only one at a time.
        """
        steps = []
        for index, (prefix, rule) in enumerate(zip(self._prefixes, self.rules, strict=True)):
            weight = self.weights[index]
            for number, name in enumerate(MOMENTS[rule]):
                values = state.get(f"{prefix}/{name}")
                if values is None:
                    values = torch.zeros((), dtype=weight.dtype, device=weight.device).expand(weight.shape)
                self._load_moment(index, number, values)
            steps.append(float(state.get(f"{prefix}/step", 0)))
        self._load_steps(torch.tensor(steps))

    def moments_by_weight(self) -> dict[Tensor, dict[str, Tensor]]:
        """Return `state` grouped by weight, for another optimizer's `load_by_weight`. Every rank must call this."""
        weight_of_prefix = dict(zip(self._prefixes, self.weights, strict=True))
        by_weight: dict[Tensor, dict[str, Tensor]] = {}
        for key, value in self.state().items():
            prefix, _, name = key.rpartition("/")
            by_weight.setdefault(weight_of_prefix[prefix], {})[name] = value
        return by_weight

    def load_by_weight(self, by_weight: Mapping[Any, Mapping[str, Tensor]]) -> None:
        """Restore what `moments_by_weight` returned. A weight whose shape has changed starts from zero."""
        state: dict[str, Tensor] = {}
        for prefix, weight in zip(self._prefixes, self.weights, strict=True):
            saved = by_weight[weight]
            if all(name == "step" or value.shape == weight.shape for name, value in saved.items()):
                state |= {f"{prefix}/{name}": value for name, value in saved.items()}
        self.load(state)

    def _scale_and_clip(
        self, gradients: Sequence[Tensor], factor: Tensor | None, *, in_place: bool = False
    ) -> Sequence[Tensor]:
        """Return the gradients times `factor`, clipped to the norm `learning.clip`, in one multiplication.

        In place, or with nothing to do, it returns the very sequence that it was given.
        """
        if self.config.clip is not None:
            # Every rank takes the norm, even one with no gradients: it may be a collective.
            norm = self._norm(gradients)
            if factor is None:
                factor = (self.config.clip / (norm + _CLIP_EPSILON)).clamp(max=1)
            else:
                # This is `factor` times the clipping of the gradients as they are after `factor`.
                largest_factor = self.config.clip / (norm + _CLIP_EPSILON / factor)
                factor = torch.minimum(largest_factor, factor)
        if factor is None or not gradients:
            return gradients
        if in_place:
            foreach_mul_(gradients, factor)
            return gradients
        return foreach_mul(gradients, factor)

    def _state_prefixes(self) -> list[str]:
        """Return `optimizer/N/WEIGHT` for each learned weight.

        Checkpoints number them as if each rule had a torch optimizer: N counts the rules, with Muon first if it has
        any weights, and WEIGHT counts the weights of that rule.
        """
        listed = self.network.listed_weights()
        listed_rules = rules_for(self.network, listed, self.config)
        muon_first = sorted(set(listed_rules), key=lambda rule: rule != "muon")
        prefixes: dict[Tensor, str] = {}
        for number, rule in enumerate(muon_first):
            weights = [weight for weight, its_rule in zip(listed, listed_rules, strict=True) if its_rule == rule]
            for position, weight in enumerate(weights):
                prefixes.setdefault(weight, f"optimizer/{number}/{position}")
        return [prefixes[weight] for weight in self.weights]

    # Subclasses override the rest, if each of their ranks holds only a part of the gradients and moments.

    def _reduce(self, gradients: Iterable[Tensor], get_metrics: MetricsGetter | None) -> Reduced:
        return self.reducer(gradients, get_metrics)

    def _norm(self, gradients: Sequence[Tensor]) -> Tensor:
        """Return the Euclidean norm of all gradients together."""
        return torch.linalg.vector_norm(torch.stack(foreach_norm(gradients)))

    def _new_moments(self) -> OptimizerState:
        return OptimizerState(self.rules, self.weights, self.weights[0].device)

    def _whole_moments(self) -> tuple[list[list[Tensor]], Tensor]:
        """Return the moments of each weight, and the vector of their step counts."""
        moments = [self.moments.of(index) for index in range(len(self.weights))]
        return moments, self.moments.steps

    def _load_moment(self, index: int, number: int, values: Tensor) -> None:
        """Copy in the whole of one moment of weight number `index`. `number` counts in the order of `MOMENTS`."""
        self.moments.of(index)[number].copy_(values)

    def _load_steps(self, steps: Tensor) -> None:
        """Copy in the step counts of all weights."""
        self.moments.steps.copy_(steps)
