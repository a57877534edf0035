"""Solvers: ways of moving the latents, given the pull on them, which is minus the energy's gradient."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.numerics.rows import add_to, by_row, row_sums

Memory = tuple[Tensor, ...]


class Iterate(NamedTuple):
    """Where inference stands."""

    variables: Nodes  # the latents' shifts, or their errors
    neg_grads: Nodes
    energy: Tensor | None = None  # of each sample, or one for all if they are coupled; only under `takes_back`
    rounding: float = 0  # the share of the energy below which a rise means nothing


class Solver:
    """A way of moving the latents. Override `direction`, and name the class in `inference.optimizer` as `module:name`.

    `self.config` has the `inference` keys. Keep nothing on `self`: one solver serves every batch.

    Example:
        >>> class Sign(pcn_dist.Solver):
        ...     def direction(self, pull, memory, step):
        ...         return pull.sign(), ()
    """

    is_elementwise = False  # then equal latents may come stacked
    takes_back = False  # then each point has its energy, and inference ends on what `best` returns

    def __init__(self, config: InferenceConfig) -> None:
        self.config, self.momentum = config, config.momentum or 0.0

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        """One latent moves by `inference.rate` times the first result.

        `pull` is [samples, ...]. `memory` is the second result of the last step, and empty at first. Its tensors have
        a row for each sample. `step` counts from 1.
        """
        raise NotImplementedError

    def move(
        self, point: Iterate, rates: Mapping[str, Scalar], memory: Mapping[str, Any], step: Any
    ) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The variables and the memory, after a step of the nodes that `rates` names."""
        moved, memories = dict(point.variables), dict(memory)
        for node in filter(point.neg_grads.__contains__, rates):
            direction, memories[node] = self.direction(point.neg_grads[node], memory.get(node, ()), step)
            moved[node] = stepped(moved.get(node), direction, rates[node])
        return moved, memories

    def best(self, point: Iterate, memory: Mapping[str, Any]) -> Iterate:
        return point


class Momentum(Solver):
    """Heavy-ball momentum or, with none, plain steps."""

    is_elementwise = True

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        velocity = pull.add(memory[0], alpha=self.momentum) if memory else pull
        return velocity, (velocity,) if self.momentum else ()


class Nesterov(Momentum):
    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        velocity, memory = super().direction(pull, memory, step)
        return pull.add(velocity, alpha=self.momentum), memory


class Adam(Solver):
    is_elementwise, beta2, epsilon = True, 0.999, 1e-8

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        mean, square = memory or (torch.zeros_like(pull),) * 2
        mean, square = mean.lerp(pull, 1 - self.momentum), square.lerp(pull.square(), 1 - self.beta2)
        size = (square / (1 - self.beta2**step)).sqrt() + self.epsilon
        return mean / size / (1 - self.momentum**step), (mean, square)


class Secant(Solver):
    """Barzilai and Borwein's rate s·y / y·y for each sample, from its last move s and the change y of its gradient.

    The first rate is |energy| / |gradient|², and none is above 1. A step that raised the energy is taken back.
    """

    takes_back = True

    def move(
        self, point: Iterate, rates: Mapping[str, Scalar], memory: Mapping[str, Any], step: Any
    ) -> tuple[dict[str, Tensor], dict[str, Any]]:
        energy = point.energy
        assert energy is not None
        if memory:
            last, rate = memory["best"], memory["rate"]
            change = dict(last.neg_grads)
            for node, pull in point.neg_grads.items():
                add_to(change, node, pull, -1)
            secant = rate * dot(last.neg_grads, change, rate) / dot(change, change, rate)
            secant = torch.where(secant > 0, secant, rate)
            rate = torch.where(_fell(point, last), secant, torch.minimum(secant, rate / 2)).clamp(max=1)
            point = self.best(point, memory)
        else:
            rate = (energy.abs() / dot(point.neg_grads, point.neg_grads, energy)).nan_to_num(1).clamp(1e-12, 1)
        moved = {n: stepped(point.variables.get(n), pull, by_row(rate, pull)) for n, pull in point.neg_grads.items()}
        return {**point.variables, **moved}, {"best": point, "rate": rate}

    def best(self, point: Iterate, memory: Mapping[str, Any]) -> Iterate:
        if not memory or point.energy is None:
            return point
        last, fell = memory["best"], _fell(point, memory["best"])
        neg_grads = choose(fell, point.neg_grads, last.neg_grads) if point.neg_grads else {}
        variables = choose(fell, point.variables, last.variables)
        return Iterate(variables, neg_grads, torch.where(fell, point.energy, last.energy), point.rounding)


_SOLVERS = {"sgd": Momentum, "nesterov": Nesterov, "adam": Adam, "secant": Secant}


def find_solver(config: InferenceConfig) -> Solver:
    kind = _SOLVERS.get(config.optimizer) or import_callable(config.optimizer)
    if not (isinstance(kind, type) and issubclass(kind, Solver)):
        raise InputError(f"inference.optimizer {config.optimizer} is not a subclass of pcn_dist.Solver.")
    return kind(config)


def rounding_of(dtype: torch.dtype) -> float:
    """A verdict that rounding decides would differ with the number of ranks."""
    return 8 * torch.finfo(dtype).eps


def stepped(x: Tensor | None, direction: Tensor, rate: Scalar) -> Tensor:
    if x is None:
        return direction * rate
    return x.addcmul(direction, rate) if isinstance(rate, Tensor) else x.add(direction, alpha=rate)


def dot(a: Nodes, b: Nodes, like: Tensor) -> Tensor:
    """Of each sample, or of all together if `like` has one value."""
    parts = [row_sums(a[node] * b[node]) for node in a if node in b]
    each = torch.stack(parts).sum(0) if parts else torch.zeros_like(like)
    return each.sum(0, keepdim=True) if len(like) == 1 else each


def choose(is_new: Tensor, new: Nodes, old: Nodes) -> dict[str, Tensor]:
    likes = {**old, **new}
    return {n: torch.where(by_row(is_new, like), new.get(n, 0.0), old.get(n, 0.0)) for n, like in likes.items()}


def _fell(point: Iterate, last: Iterate) -> Tensor:
    assert point.energy is not None and last.energy is not None
    return point.energy <= last.energy + last.energy.abs() * point.rounding
