"""Anytime inference: a sample that has settled leaves the batch. It waits for the device at each step."""

import torch
from torch import Tensor

from pcn_dist.compiler.trees import map_tensors
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import energy_terms
from pcn_dist.network.rules.inference_step import step
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.network.rules.state_descent import measure


def settle_each_sample(
    clamped: ClampedNetwork, state: InferenceState, record: bool
) -> tuple[InferenceState, list[list[Tensor]], Tensor]:
    """The settled state, a row from before each step, and the steps of all samples.

    A row has the energy's terms, then with `record` the shift of each free node.
    """
    config, samples, like = clamped.config, state.samples, state.caches[0].mean
    if state.rate is not None:
        state = state._replace(rate=state.rate.expand(samples))
    positions = torch.arange(samples, device=like.device)
    moving, calm, steps_used, rows = state, torch.zeros_like(positions), 0, []
    deltas = {node: torch.zeros_like(state.initial[node]) for node in clamped.free}
    multipliers: dict[int, Tensor] = {}
    left = [torch.zeros_like(term) for term in energy_terms(clamped, state)]  # the energy of those that have left
    for number in range(config.steps):
        path = [shift.clone() for shift in deltas.values() if record]
        rows.append([*(_add(left, energy_terms(clamped, moving)) if len(positions) else left), *path])
        if len(positions) == 0:
            continue
        moving = step(clamped, moving)
        steps_used += len(positions)
        squared_update = like.new_zeros(len(positions))
        for node, shift in moving.deltas.items():
            squared_update += (shift - deltas[node][positions]).flatten(1).square().sum(1)
            deltas[node][positions] = shift
        for index, multiplier in enumerate(moving.multipliers or ()):
            if multiplier is not None:
                multipliers.setdefault(index, torch.zeros_like(state.caches[index].mean))[positions] = multiplier
        # An error crosses one layer a step, so stillness means nothing until it can have crossed them all.
        if number + 1 < len(clamped.free):
            continue
        calm = torch.where(squared_update < config.tolerance**2, calm + 1, 0)
        done = calm >= config.patience
        if done.any():
            left = _add(left, energy_terms(clamped, _select(moving, done)))
            moving, positions, calm = _select(moving, ~done), positions[~done], calm[~done]
    state = state._replace(deltas=deltas, multipliers=[multipliers.get(i) for i in range(len(clamped.terms))])
    return measure(clamped, state, clamped.active), rows, like.new_full((), steps_used)


def _select(state: InferenceState, chosen: Tensor) -> InferenceState:
    rows = chosen.nonzero()[:, 0]
    return map_tensors(lambda values: values[rows] if values.dim() else values, state, spare_weights=True)


def _add(a: list[Tensor], b: list[Tensor]) -> list[Tensor]:
    return [x + y for x, y in zip(a, b, strict=True)]
