"""From the pull on a latent to its move: priors, the latent optimizer, and noise."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from pcn_dist.rules import noise
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.state import Nodes, Scalar, State, plus, value_at

Memory = tuple[Tensor, ...]

_ADAM_BETA2, _ADAM_EPSILON = 0.999, 1e-8


def advance(
    circuit: Circuit, state: State, blocks: Sequence[str], variables: Nodes, pulls: Nodes, with_priors: bool = True
) -> tuple[Nodes, Mapping[str, Memory]]:
    """The variables, which are the blocks' shifts or errors, and the optimizer's memory after one step."""
    config, moved, memories = circuit.config, dict(variables), dict(state.memory)
    for block in blocks:
        old, remembered = variables.get(block), state.memory.get(block, ())
        new, pull, rate = old, pulls.get(block), rate_for(circuit, state, block)
        if with_priors and block in circuit.network.latent_priors:
            pull = with_prior(circuit, state, block, pull, rate)
        if pull is not None:
            direction, memories[block] = _OPTIMIZERS[config.optimizer](config, pull, remembered, state.step)
            new = _add(old, direction, rate)
            if block in circuit.network.latent_priors and not memories[block]:
                new = _keep_zeros(circuit, state, block, new, pull, rate)
        if config.temperature:
            new = _add(new, noise.normal(circuit, state, block), (2 * config.temperature * rate) ** 0.5)
        if new is None:
            continue
        if config.order == "random":
            takes_part = noise.coin(circuit, state, block)
            new = torch.where(takes_part, new, 0 if old is None else old)
            now = memories.get(block, ())
            before = remembered or [torch.zeros_like(part) for part in now]
            memories[block] = tuple(torch.where(takes_part, a, b) for a, b in zip(now, before, strict=True))
        moved[block] = new
    return moved, memories


def count_step(state: State) -> State:
    return state if state.step is None else state._replace(step=state.step + 1)


def rate_for(circuit: Circuit, state: State, block: str) -> Scalar:
    if state.rate is None:
        assert not isinstance(circuit.config.rate, str)
        return circuit.config.rate
    return state.rate.view(-1, *[1] * (1 if block in circuit.stacks else state.starts[block].dim() - 1))


def with_prior(circuit: Circuit, state: State, node: str, pull: Tensor | None, rate: Scalar) -> Tensor | None:
    """L2 adds its gradient. Under L1, the pull is the one whose plain step lands on the soft threshold's result."""
    prior, x = circuit.network.latent_priors[node], value_at(circuit.places[node], state.starts, state.shifts)
    pull = plus(pull, x, -prior.l2)
    if not prior.l1 or pull is None:
        return pull
    return pull - (x / rate + pull).clamp(-prior.l1, prior.l1)


def _keep_zeros(circuit: Circuit, state: State, node: str, shift: Tensor, pull: Tensor, rate: Scalar) -> Tensor:
    """What the soft threshold sends to zero is exactly zero, though the step to it was rounded."""
    l1, start = circuit.network.latent_priors[node].l1, state.starts[node]
    if not l1:
        return shift
    rounding = 8 * torch.finfo(shift.dtype).eps * (start.abs() + (pull.abs() + l1) * rate)
    return torch.where((start + shift).abs() <= rounding, -start, shift)


def _add(x: Tensor | None, direction: Tensor, rate: Scalar) -> Tensor:
    if x is None:
        return direction * rate
    return x.addcmul(direction, rate) if isinstance(rate, Tensor) else x.add(direction, alpha=rate)


def _sgd(config: InferenceConfig, pull: Tensor, memory: Memory, step: Scalar | None) -> tuple[Tensor, Memory]:
    if not config.inertia:
        return pull, ()
    velocity = pull.add(memory[0], alpha=config.inertia) if memory else pull
    return velocity, (velocity,)


def _nesterov(config: InferenceConfig, pull: Tensor, memory: Memory, step: Scalar | None) -> tuple[Tensor, Memory]:
    velocity, memory = _sgd(config, pull, memory, step)
    return pull.add(velocity, alpha=config.inertia), memory


def _adam(config: InferenceConfig, pull: Tensor, memory: Memory, step: Scalar | None) -> tuple[Tensor, Memory]:
    assert step is not None
    mean, square = memory or (torch.zeros_like(pull),) * 2
    mean, square = mean.lerp(pull, 1 - config.inertia), square.lerp(pull.square(), 1 - _ADAM_BETA2)
    size = (square / (1 - _ADAM_BETA2**step)).sqrt() + _ADAM_EPSILON
    return mean / size / (1 - config.inertia**step), (mean, square)


_OPTIMIZERS: dict[str, Callable[..., tuple[Tensor, Memory]]] = {"sgd": _sgd, "nesterov": _nesterov, "adam": _adam}
