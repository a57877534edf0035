"""Inference: the latents descend the energy while the weights stay fixed."""

from collections.abc import Callable

import torch
from torch import Tensor

from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.descent import Descent, pull_back
from pcn_dist.rules.state import State, energy_trace
from pcn_dist.rules.stretches import stretches


def advance(state: State, descent: Descent, steps: int, track_energy: bool) -> list[list[Tensor]]:
    """Returns twice the energies before each step."""
    rows = []
    for _ in range(steps):
        if track_energy:
            rows.append(state.twice_energies())
        descent.step(state)
    return rows


def settle(
    state: State, config: InferenceConfig, track_energy: bool = False, run: Callable[..., list[list[Tensor]]] = advance
) -> State:
    """Run inference in place. Untracked, `state.energies` has only the first and last rows."""
    descent = Descent(config)
    if config.tolerance:
        rows = _settle_each_sample(state, descent, config)
    else:
        rows = [state.twice_energies()] if config.steps and not track_energy else []
        for count in stretches(config.steps):
            rows += run(state, descent, count, track_energy)
        state.steps_used = state.zero + config.steps * state.samples
    state.energies = energy_trace(state.network, [*(rows if track_energy else rows[:1]), state.twice_energies()])
    state.finish()
    return state


def backpropagate(state: State) -> State:
    """The baseline. Leaves errors for which the Hebbian rule gives backprop's gradient."""
    state.energies = energy_trace(state.network, [state.twice_energies()])
    state.steps_used = state.zero
    pulls = pull_back(state, {})
    for link in state.active_links():
        if link.target in pulls:
            link.error, link.is_zero = pulls[link.target] / link.weight, False
    return state


def _settle_each_sample(state: State, descent: Descent, config: InferenceConfig) -> list[list[Tensor]]:
    """Anytime inference: a sample that has settled leaves the batch. Returns the energy before each step."""
    positions = torch.arange(state.samples, device=state.zero.device)
    moving, calm = state.select(positions), torch.zeros_like(positions)
    shifts = state.buffers(state.shifts, state.free)
    settled = [state.zero] * len(state.links)  # the energy of the samples that have left
    state.steps_used = state.zero.clone()
    rows: list[list[Tensor]] = []
    for step in range(config.steps):
        if moving.samples == 0:
            break
        rows.append(_add(settled, moving.twice_energies()))
        descent.step(moving)
        state.steps_used += moving.samples
        squared_update = state.zero.new_zeros(moving.samples)
        for node, shift in moving.shifts.items():
            squared_update += (shift - shifts[node][positions]).flatten(1).square().sum(1)
            shifts[node][positions] = shift
        # An error crosses one layer a step, so stillness means nothing until it can have crossed them all.
        if step + 1 < len(state.free):
            continue
        calm = torch.where(squared_update < config.tolerance**2, calm + 1, 0)
        done = calm >= config.patience
        if done.any():
            settled = _add(settled, moving.select(done.nonzero()[:, 0]).twice_energies())
            rest = (~done).nonzero()[:, 0]
            moving, positions, calm = moving.select(rest), positions[rest], calm[rest]
            descent.keep(rest)
    state.measure(state.active_links())
    return rows + [settled] * (config.steps - len(rows))


def _add(a: list[Tensor], b: list[Tensor]) -> list[Tensor]:
    return [x + y for x, y in zip(a, b, strict=True)]
