"""Solvers: the optimizers of inference, which move the latents down the energy.

A solver steps *variables*: how far each latent is from where it began or, under `inference.method: error`, each
latent's error. The *pull* on a variable is minus the energy's gradient there. Unlike an optimizer of `torch.optim`, a
solver holds no tensors and writes to none. Its *memory*, such as a velocity, is passed in and returned.

A *node* is a named tensor of the model, such as a latent. A solver *takes back* a step when it returns to the point
before it, because the energy rose.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.numerics.rows import add_to, by_row, row_sums

# What a solver keeps for one latent from one step to the next.
Memory = tuple[Tensor, ...]


class Iterate(NamedTuple):
    """The point that a solver steps from."""

    variables: Nodes
    neg_grads: Nodes  # the pull on each variable
    energy: Tensor | None = None  # each sample's, or one for all if they are coupled; only for a solver that takes back
    rounding: float = 0  # the share of the energy below which a rise means nothing
    is_accepted: Tensor | None = None  # a verdict on the step that led here, where the energy is no good judge


class Solver:
    """A way of moving the latents. Override `direction`, and give the class as the `optimizer` of inference.

    A config names it as `module:name`.

    Keep no tensors on `self`: one solver serves every batch.

    Args:
        config: The `inference` keys. They are kept as `self.config`.

    Attributes:
        is_elementwise: Whether each value's move depends on that value alone. Equal latents may then come stacked, as
            [layers, samples, width].
        takes_back: Whether the solver may undo a step. Each point then has its energy, and inference ends on the point
            that `best` returns.

    Example:
        >>> class Sign(pcn_dist.Solver):
        ...     def direction(self, pull, memory, step):
        ...         return pull.sign(), ()
    """

    is_elementwise = False
    takes_back = False

    def __init__(self, config: InferenceConfig) -> None:
        self.config = config
        self.momentum = config.momentum or 0.0

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        """Choose the direction in which one latent moves.

        Args:
            pull: Minus the energy's gradient at the latent, as [samples, ...].
            memory: What the last step returned for this latent. It is empty at first.
            step: The number of this step, from 1. It is a tensor in compiled code.

        Returns:
            The direction, and the memory for the next step. The latent moves by `inference.rate` times the direction.
            Each tensor of the memory must have a row for each sample.
        """
        raise NotImplementedError

    def move(
        self, point: Iterate, rates: Mapping[str, Scalar], memory: Mapping[str, Any], step: Any
    ) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Take one step. Override this, and not `direction`, for a rule that looks at all latents together.

        Args:
            point: Where the step begins.
            rates: The step size of each node that is to move.
            memory: What the last step returned. It is empty at first.
            step: The number of this step, from 1.

        Returns:
            The variables after the step, and the memory for the next one.
        """
        moved = dict(point.variables)
        new_memory = dict(memory)
        for node, rate in rates.items():
            if node in point.neg_grads:
                direction, new_memory[node] = self.direction(point.neg_grads[node], memory.get(node, ()), step)
                moved[node] = stepped(moved.get(node), direction, rate)
        return moved, new_memory

    def best(self, point: Iterate, memory: Mapping[str, Any]) -> Iterate:
        """Choose the point on which inference ends. This is asked only of a solver that `takes_back`.

        Args:
            point: Where the last step led.
            memory: What that step returned.

        Returns:
            `point`, or a better one from `memory`.
        """
        return point


class Momentum(Solver):
    """Heavy-ball momentum or, at a momentum of 0, plain gradient descent."""

    is_elementwise = True

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        if not self.momentum:
            return pull, ()
        velocity = pull.add(memory[0], alpha=self.momentum) if memory else pull
        return velocity, (velocity,)


class Nesterov(Momentum):
    """Nesterov's momentum, in the form that `torch.optim.SGD` uses."""

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        velocity, memory = super().direction(pull, memory, step)
        return pull.add(velocity, alpha=self.momentum), memory


class Adam(Solver):
    """Adam, with `inference.momentum` as its first beta and torch's defaults for the rest."""

    is_elementwise = True
    beta2 = 0.999
    epsilon = 1e-8

    def direction(self, pull: Tensor, memory: Memory, step: Any) -> tuple[Tensor, Memory]:
        if not memory:
            zeros = torch.zeros_like(pull)
            memory = (zeros, zeros)
        mean, mean_square = memory
        mean = mean.lerp(pull, 1 - self.momentum)
        mean_square = mean_square.lerp(pull.square(), 1 - self.beta2)
        denominator = (mean_square / (1 - self.beta2**step)).sqrt() + self.epsilon
        return mean / denominator / (1 - self.momentum**step), (mean, mean_square)


class Secant(Solver):
    """Gradient descent in which each sample finds its own rate, and takes back a step that raised its energy.

    The rate is Barzilai and Borwein's s·y / y·y, from the last move s and the change y of the gradient. The first rate
    is |energy| / |gradient|², and none is above 1. The memory holds the best point so far and the last rate.
    """

    takes_back = True

    def move(
        self, point: Iterate, rates: Mapping[str, Scalar], memory: Mapping[str, Any], step: Any
    ) -> tuple[dict[str, Tensor], dict[str, Any]]:
        if memory:
            rate = self._next_rate(point, memory["best"], memory["rate"])
            point = self.best(point, memory)
        else:
            rate = self._first_rate(point)
        moved = dict(point.variables)
        for node, pull in point.neg_grads.items():
            moved[node] = stepped(moved.get(node), pull, by_row(rate, pull))
        return moved, {"best": point, "rate": rate}

    def best(self, point: Iterate, memory: Mapping[str, Any]) -> Iterate:
        if not memory or point.energy is None:
            return point
        last = memory["best"]
        stands = is_accepted(point, last)
        # After the last step no gradient is taken, and none is needed.
        neg_grads = choose(stands, point.neg_grads, last.neg_grads) if point.neg_grads else {}
        variables = choose(stands, point.variables, last.variables)
        energy = torch.where(stands, point.energy, last.energy)
        return Iterate(variables, neg_grads, energy, point.rounding)

    @staticmethod
    def _first_rate(point: Iterate) -> Tensor:
        """Return the rate at which, to first order, one step would take the energy to zero."""
        assert point.energy is not None
        rate = point.energy.abs() / dot(point.neg_grads, point.neg_grads, point.energy)
        return rate.nan_to_num(1).clamp(1e-12, 1)

    @staticmethod
    def _next_rate(point: Iterate, last: Iterate, last_rate: Tensor) -> Tensor:
        """Return the secant rate, after a step of `last_rate` from `last` to `point`."""
        change = dict(last.neg_grads)
        for node, pull in point.neg_grads.items():
            add_to(change, node, pull, factor=-1)
        secant = last_rate * dot(last.neg_grads, change, last_rate) / dot(change, change, last_rate)
        # Where the energy curves downward, or nothing moved, the secant says nothing.
        secant = torch.where(secant > 0, secant, last_rate)
        after_a_rise = torch.minimum(secant, last_rate / 2)
        return torch.where(is_accepted(point, last), secant, after_a_rise).clamp(max=1)


_SOLVERS: dict[str, type] = {"sgd": Momentum, "nesterov": Nesterov, "adam": Adam, "secant": Secant}


def find_solver(config: InferenceConfig) -> Solver:
    """Build the solver that `inference.optimizer` names."""
    solver_class = _SOLVERS.get(config.optimizer) or import_callable(config.optimizer)
    if not (isinstance(solver_class, type) and issubclass(solver_class, Solver)):
        raise InputError(f"inference.optimizer {config.optimizer} is not a subclass of pcn_dist.Solver.")
    return solver_class(config)


def with_solver_named(inference_keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the keys with any class under `optimizer` replaced by a name, which `find_solver` then knows."""
    solver_class = inference_keys.get("optimizer")
    if isinstance(solver_class, Solver):
        raise InputError(
            f"The optimizer of inference is a class. Pass {type(solver_class).__name__} without calling it."
        )
    if not isinstance(solver_class, type):
        return inference_keys
    name = f"solvers:{solver_class.__name__}"
    while _SOLVERS.setdefault(name, solver_class) is not solver_class:  # a notebook may define a class twice
        name += "_"
    return {**inference_keys, "optimizer": name}


def rounding_of(dtype: torch.dtype) -> float:
    """Return the share of an energy by which rounding alone may raise it.

    Such a rise takes no step back, since a verdict that rounding decides would differ with the number of ranks.
    """
    return 8 * torch.finfo(dtype).eps


def sensitivity_to_rounding(config: InferenceConfig) -> str | None:
    """Return a sentence on why 16 bits move this solver's update much further than backprop's, if they do."""
    if config.optimizer == "adam":
        return "Adam as the optimizer of inference gives a gradient that is mostly rounding as long a step as any."
    if config.optimizer == "secant" and config.method == "state":
        return "The secant optimizer's rates on the states magnify rounding from step to step."
    return None


def fell_by_slopes(start: Iterate, end: Iterate, like: Tensor) -> Tensor:
    """Return whether a step down the gradient at `start` lowered the energy, by the trapezoid rule.

    This is the verdict to take in 16 bits, where rounding moves the loss by more than a step does.
    """
    return dot(start.neg_grads, end.neg_grads, like) >= -dot(start.neg_grads, start.neg_grads, like)


def stepped(x: Tensor | None, direction: Tensor, rate: Scalar) -> Tensor:
    """Return `x + rate * direction` in one operation. None stands for zeros."""
    if x is None:
        return direction * rate
    if isinstance(rate, Tensor):
        return x.addcmul(direction, rate)
    return x.add(direction, alpha=rate)


def dot(a: Nodes, b: Nodes, like: Tensor) -> Tensor:
    """Return the inner product over all nodes, shaped as `like`: one for each sample, or one for all together."""
    by_node = [row_sums(a[node] * b[node]) for node in a if node in b]
    by_sample = torch.stack(by_node).sum(0) if by_node else torch.zeros_like(like)
    if len(like) == 1:
        return by_sample.sum(0, keepdim=True)
    return by_sample


def choose(is_new: Tensor, new: Nodes, old: Nodes) -> dict[str, Tensor]:
    """Take each sample's rows from `new` where `is_new` is true, and else from `old`."""
    chosen = {}
    for node, values in {**old, **new}.items():
        chosen[node] = torch.where(by_row(is_new, values), new.get(node, 0.0), old.get(node, 0.0))
    return chosen


def is_accepted(point: Iterate, last: Iterate) -> Tensor:
    """Return, for each sample, whether the step from `last` stands: whether its energy did not rise."""
    if point.is_accepted is not None:
        return point.is_accepted
    assert point.energy is not None and last.energy is not None
    return point.energy <= last.energy + last.energy.abs() * point.rounding
