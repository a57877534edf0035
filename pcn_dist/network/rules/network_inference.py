"""Inference on one batch from start to finish, and the statistics that it keeps along the way.

`settle` is `start`, then `step` many times, and then `finish`. Under `train.compile` a function marked `as_graph` runs
as one compiled graph, and `repeat` replays a few compiled steps. Otherwise they are a plain call and a plain loop.

A *row* is what is kept of one state: its energies and, if they are recorded, the delta of each free node. A *column* is
one entry of the rows, stacked over the steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, is_short, repeat, stack_rows
from pcn_dist.inference.nodes import LABEL, Clamps, Nodes
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.network.fast_paths import gram_inference
from pcn_dist.network.rules import curvature, inference_step
from pcn_dist.network.rules.anytime import settle_each_sample
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import batch_energies, energy_table, total_energy
from pcn_dist.network.rules.error_descent import backpropagate
from pcn_dist.network.rules.nudging import losses
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.network.rules.start import begin
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.network.rules.state_descent import measure
from pcn_dist.numerics.rows import at_steps

# Roughly the size of a Lanczos step's graph, in steps of inference.
_LANCZOS_COST = 4


class AtStart(NamedTuple):
    """What the statistics need to know of the first state. Whatever they do not need is None."""

    row: list[Tensor] | None  # unless every step's row is kept
    label: Tensor | None  # the true one, under a nudge
    loss: Tensor | None  # under a nudge
    squared_gradient: Tensor | None  # for the residual


@dataclass(frozen=True, eq=False)
class NetworkInference:
    """The inference loop of an explicit network, for one choice of clamps. It holds no tensors."""

    clamped: ClampedNetwork
    loop: ClampedNetwork  # the form that the steps run in: `clamped` itself, or its Gram form
    track_energy: bool = False  # keep the energies of every step, and not only the first and the last
    record: bool = False  # keep the latents of every step too
    residual: bool = False  # measure the energy's gradient at the start and at the end

    @property
    def cost(self) -> int:
        """Roughly the size of one step's graph, as the number of terms that it visits."""
        return sum(len(turn.terms) for turn in self.clamped.turns) or 1

    def fits_one_graph(self, times: int = 1) -> bool:
        """Whether all steps can be compiled as one graph, if each grows to `times` its size."""
        config = self.clamped.config
        return not config.tolerance and not config.finds_rate and is_short(config.steps, self.cost * times)

    def settle(self, clamps: Clamps) -> SettledNetwork:
        """Run inference on one batch."""
        if self.fits_one_graph():
            return as_graph(type(self)._settle)(self, clamps)
        return self._settle(clamps)

    def _settle(self, clamps: Clamps) -> SettledNetwork:
        state, first = self.start(clamps)
        config = self.clamped.config
        if config.tolerance:
            state, rows, steps_used = settle_each_sample(self.clamped, state, record=self.record)
            columns = stack_rows(rows) if self.track_energy else []
            return self.finish(state, first, columns, steps_used)
        state, columns = repeat(NetworkInference.step, (self,), state, config.steps, self.cost)
        return self.finish(state, first, columns, None)

    def start(self, clamps: Clamps) -> tuple[InferenceState, AtStart]:
        """Return the first state, and what `finish` must know of it."""
        clamped = self.clamped
        clamps = _with_smoothed_label(clamps, clamped.learning.label_smoothing)
        if not clamped.config.finds_rate:
            return self._start_at_fixed_rate(clamps)
        state = as_graph(begin)(clamped, clamps)
        label = clamps.fixed.get(LABEL)
        if not clamped.free or not state.samples:
            return self._enter_loop(state._replace(rate=clamps.example.new_zeros(1)), label, search=None)
        probes, search = as_graph(curvature.begin_search)(clamped, state)
        cost = _LANCZOS_COST * self.cost
        search, _ = repeat(curvature.search_step, (clamped, probes), search, curvature.LANCZOS_STEPS, cost)
        return self._enter_loop(state, label, search)

    def step(self, state: InferenceState) -> tuple[InferenceState, list[Tensor]]:
        """Return the next state and, if energies are tracked, the row of this one."""
        next_state = inference_step.step(self.loop, state)
        row = self._row(self.loop, state) if self.track_energy else []
        return next_state, row

    @as_graph
    def finish(
        self, state: InferenceState, first: AtStart, columns: Sequence[Tensor], steps: Tensor | None
    ) -> SettledNetwork:
        """Turn the last state into the result.

        Args:
            state: Where the last step led.
            first: From `start`.
            columns: The rows that the steps returned, stacked.
            steps: The steps of all samples together, or None if each took `inference.steps`.
        """
        clamped = self.clamped
        if self.loop is not clamped:
            state = gram_inference.leave(self.loop, clamped, state)
        state = inference_step.conclude(clamped, state)
        state = measure(clamped, state, clamped.inactive)

        energies, path = self._history(state, first, columns)
        if steps is None:
            steps = state.example.new_full((), clamped.config.steps * state.samples)
        stats = self._stats(state, first, energies, steps)
        if clamped.learning.rule == "backprop":
            state = backpropagate(clamped, state)
        return SettledNetwork(clamped, state, stats, path if self.record else None)

    @as_graph
    def _start_at_fixed_rate(self, clamps: Clamps) -> tuple[InferenceState, AtStart]:
        return self._enter_loop(begin(self.clamped, clamps), clamps.fixed.get(LABEL), search=None)

    @as_graph
    def _enter_loop(
        self, state: InferenceState, label: Tensor | None, search: curvature.Lanczos | None
    ) -> tuple[InferenceState, AtStart]:
        """Give the first state the rate that `search` has found, measure it, and put it in the form of the loop."""
        clamped = self.clamped
        state = inference_step.with_energies(clamped, state)
        if search is not None:
            state = state._replace(rate=curvature.rate_from(clamped, search))
        if state.nudge is None:
            label = None  # the label's energy is then the loss
        first = AtStart(
            row=None if self.track_energy else self._row(clamped, state),
            label=label,
            loss=None if label is None else losses(clamped, state, label).sum(),
            squared_gradient=inference_step.squared_gradient(clamped, state) if self.residual else None,
        )
        if self.loop is not clamped:
            state = gram_inference.enter(self.loop, state)
        return state, first

    def _row(self, clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
        row = batch_energies(clamped, state) if state.energies is None else list(state.energies)
        if self.record:
            for node in clamped.free:
                delta = state.deltas.get(node)
                row.append(torch.zeros_like(state.initial[node]) if delta is None else delta)
        return row

    def _history(self, state: InferenceState, first: AtStart, columns: Sequence[Tensor]) -> tuple[Tensor, Nodes]:
        """Return the table of energies, and each free node's delta at each of its rows if that was recorded."""
        clamped = self.clamped
        last_row = self._row(clamped, state)
        if not clamped.config.steps:
            row_count = 1
            columns = stack_rows([last_row])
        elif first.row is not None:
            row_count = 2
            columns = stack_rows([first.row, last_row])
        else:
            row_count = clamped.config.steps + 1
            columns = [torch.cat([column, last[None]]) for column, last in zip(columns, last_row, strict=True)]

        recorded = clamped.free if self.record else ()
        energy_count = len(columns) - len(recorded)
        energies = columns[:energy_count]
        path = dict(zip(recorded, columns[energy_count:], strict=True))
        if clamped.solver.takes_back and energies:
            # These energies are by sample. A step that was taken back shows the best point before it.
            best_step = total_energy(clamped, energies).nan_to_num(torch.inf).cummin(0).indices
            energies = [column.gather(0, best_step).sum(1) for column in energies]
            path = {node: at_steps(deltas, best_step) for node, deltas in path.items()}
        return energy_table(clamped, energies, row_count, state.example), path

    def _stats(self, state: InferenceState, first: AtStart, energies: Tensor, steps: Tensor) -> InferenceStats:
        stats = InferenceStats(energies, steps)
        if state.rate is not None:
            stats = stats._replace(rate=state.rate.expand(state.samples).sum())
        if first.label is not None and first.loss is not None:
            last_loss = losses(self.clamped, state, first.label).sum()
            stats = stats._replace(losses=torch.stack([first.loss, last_loss]))
        if first.squared_gradient is not None:
            last_squared = inference_step.squared_gradient(self.clamped, state)
            stats = stats._replace(squared_gradients=torch.stack([first.squared_gradient, last_squared]))
        return stats


def _with_smoothed_label(clamps: Clamps, smoothing: float) -> Clamps:
    """Spread the share `smoothing` of a clamped label evenly over its classes, which lie along the second axis."""
    if not smoothing or LABEL not in clamps.fixed:
        return clamps
    label = clamps.fixed[LABEL]
    smoothed = label * (1 - smoothing) + smoothing / label.shape[1]
    return clamps._replace(fixed={**clamps.fixed, LABEL: smoothed})
