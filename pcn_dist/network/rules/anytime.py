"""Anytime inference, under `inference.tolerance`: a sample that has settled leaves the batch, and costs no more work.

A sample has settled once its update has been shorter than the tolerance for `inference.patience` steps in a row. To
learn which samples those are, each step waits for the device.
"""

import torch
from torch import Tensor

from pcn_dist.compiler.trees import map_tensors
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import batch_energies
from pcn_dist.network.rules.inference_step import step
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.network.rules.state_descent import measure


def settle_each_sample(
    clamped: ClampedNetwork, state: InferenceState, *, record: bool
) -> tuple[InferenceState, list[list[Tensor]], Tensor]:
    """Step each sample until it has settled, or for `inference.steps`.

    Returns:
        The settled state, a row from before each step, and the steps of all samples together. A row has the
        `batch_energies` and then, with `record`, the delta of each free node.
    """
    batch = _ShrinkingBatch(clamped, state)
    rows = []
    steps_used = 0
    for number in range(1, clamped.config.steps + 1):
        rows.append(batch.row(record=record))
        if batch.moving_count == 0:
            continue
        steps_used += batch.moving_count
        squared_updates = batch.step()
        # An error crosses one layer a step, so stillness means nothing until it can have crossed them all.
        if number >= len(clamped.free):
            batch.drop_settled(squared_updates)
    return batch.whole_state(), rows, state.example.new_full((), steps_used)


class _ShrinkingBatch:
    """A batch of which only some samples still move."""

    def __init__(self, clamped: ClampedNetwork, state: InferenceState) -> None:
        if state.rate is not None:
            state = state._replace(rate=state.rate.expand(state.samples))
        self._clamped = clamped

        # Of all samples.
        self._first = state
        self._deltas = {node: torch.zeros_like(state.initial[node]) for node in clamped.free}
        self._multipliers: dict[int, Tensor] = {}

        # Of those that still move.
        self._moving = state
        self._positions = torch.arange(state.samples, device=state.example.device)
        self._still_steps = torch.zeros_like(self._positions)

        # Of those that have left.
        self._settled_energies = [torch.zeros_like(energy) for energy in batch_energies(clamped, state)]

    @property
    def moving_count(self) -> int:
        return len(self._positions)

    def row(self, *, record: bool) -> list[Tensor]:
        """Return the energies of all samples and, with `record`, their deltas."""
        row = self._energies_with(self._moving) if self.moving_count else list(self._settled_energies)
        if record:
            row += [delta.clone() for delta in self._deltas.values()]
        return row

    def step(self) -> Tensor:
        """Step the samples that still move. Return the squared length of each one's update."""
        self._moving = step(self._clamped, self._moving)
        squared_updates = self._first.example.new_zeros(self.moving_count)
        for node, delta in self._moving.deltas.items():
            update = delta - self._deltas[node][self._positions]
            squared_updates += update.flatten(1).square().sum(1)
            self._deltas[node][self._positions] = delta
        for index, multiplier in enumerate(self._moving.multipliers or ()):
            if multiplier is None:
                continue
            if index not in self._multipliers:
                self._multipliers[index] = torch.zeros_like(self._first.caches[index].mean)
            self._multipliers[index][self._positions] = multiplier
        return squared_updates

    def drop_settled(self, squared_updates: Tensor) -> None:
        """Count each sample's steps within the tolerance, and stop moving those that have had enough in a row."""
        config = self._clamped.config
        self._still_steps = torch.where(squared_updates < config.tolerance**2, self._still_steps + 1, 0)
        has_settled = self._still_steps >= config.patience
        if not has_settled.any():
            return
        self._settled_energies = self._energies_with(_select(self._moving, has_settled))
        goes_on = ~has_settled
        self._moving = _select(self._moving, goes_on)
        self._positions = self._positions[goes_on]
        self._still_steps = self._still_steps[goes_on]

    def whole_state(self) -> InferenceState:
        """Return the state of all samples, each where it stopped."""
        multipliers = [self._multipliers.get(index) for index in range(len(self._clamped.terms))]
        state = self._first._replace(deltas=self._deltas, multipliers=multipliers)
        return measure(self._clamped, state, self._clamped.active)

    def _energies_with(self, others: InferenceState) -> list[Tensor]:
        """Return the energies of the samples that have left, plus those of `others`."""
        pairs = zip(self._settled_energies, batch_energies(self._clamped, others), strict=True)
        return [settled + other for settled, other in pairs]


def _select(state: InferenceState, is_chosen: Tensor) -> InferenceState:
    """Return the state of the chosen samples alone."""
    rows = is_chosen.nonzero()[:, 0]
    return map_tensors(lambda values: values[rows] if values.dim() else values, state, spare_weights=True)
