"""Inference and learning on one batch, for use from Python."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.errors import InputError, suggest
from pcn_dist.model.network import INPUT, LABEL, Network
from pcn_dist.model.workspace import PRODUCT_DTYPES, Precision
from pcn_dist.rules.config import InferenceConfig, LearningConfig
from pcn_dist.rules.inference import settle
from pcn_dist.rules.learning import Learner
from pcn_dist.rules.state import State


@torch.no_grad()
def infer(
    net: Network,
    x: Tensor,
    y: Tensor | None = None,
    *,
    steps: int = 50,
    rate: float = 0.05,
    latents: Sequence[Tensor] | None = None,
    precision: Precision = "fp32",
) -> State:
    """Settle the latents on inputs `x` and one-hot labels `y`, or on `x` alone. No argument is changed.

    They start at `latents`, or else as the network prefers: the paper's draws them from N(0, 1).
    """
    _check_precision(precision)
    if net.remembered:
        raise InputError("infer takes one batch, not a sequence. Train recurrent networks with `pcn-dist train`.")
    clamped = {INPUT: _as_node(net, INPUT, x, len(x))}
    if y is not None:
        clamped[LABEL] = _as_node(net, LABEL, y, len(x))
    if latents is None and net.starts_from_noise:
        latents = [clamped[INPUT].new_empty(len(x), *net.shapes[node]).normal_() for node in net.latents]
    if latents is not None and len(latents) != len(net.latents):
        raise InputError(f"The network has {len(net.latents)} latents, but {len(latents)} were given.")
    starts = {
        node: _as_node(net, node, value, len(x)).clone()
        for node, value in zip(net.latents, latents or [], strict=False)
    }
    config = InferenceConfig(steps=steps, rate=rate)
    return settle(State(net, clamped, precision, starts), config, track_energy=True)


@torch.no_grad()
def learn(net: Network, state: State, *, steps: int = 1, rate: float = 0.005, precision: Precision = "fp32") -> None:
    """Take `steps` SGD steps on the weights, in place, at the state's latents. Works on this process alone."""
    _check_precision(precision)
    if state.samples == 0 or steps == 0:
        return
    # The weights or latents may have changed since `infer`, so its errors are not reused.
    snapshot = State(net, {node: state.value(node) for node in state.starts if node not in state.outputs}, precision)
    Learner(net, LearningConfig(steps=steps, rate=rate), precision).learn([snapshot], state.samples, rate)


def _check_precision(precision: str) -> None:
    if precision not in PRODUCT_DTYPES:
        raise InputError(f"precision cannot be {precision!r}. {suggest(precision, PRODUCT_DTYPES)}")


def _as_node(net: Network, node: str, value: Tensor, samples: int) -> Tensor:
    if node not in net.shapes:
        raise InputError(f"The network has no node {node}.")
    shape = (samples, *net.shapes[node])
    if len(value) != samples or value.numel() != math.prod(shape):
        hint = " Labels are one-hot." if node == LABEL else ""
        raise InputError(f"The node {node} takes the shape {list(shape)}, not {list(value.shape)}.{hint}")
    return value.detach().to(next(net.parameters())).reshape(shape)
