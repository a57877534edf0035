"""Inference from start to finish: the steps of `rules/inference.py`, and what is traced along the way."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, is_short, repeat, stack_rows
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.network.fast_paths import gram_inference
from pcn_dist.network.rules import curvature
from pcn_dist.network.rules import inference_step as inference
from pcn_dist.network.rules.anytime import settle_each_sample
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import energy_table, energy_terms, total_energy
from pcn_dist.network.rules.error_descent import backpropagate
from pcn_dist.network.rules.nudging import losses
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.network.rules.start import begin
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.network.rules.state_descent import measure
from pcn_dist.numerics.rows import at_steps

Known = dict[str, list[Tensor]]


@dataclass(frozen=True, eq=False)
class NetworkInference:
    clamped: ClampedNetwork
    loop: ClampedNetwork  # the form that the steps run in
    track_energy: bool = False  # at every step, and not only the first and last
    record: bool = False  # the latents at every step
    residual: bool = False

    @property
    def cost(self) -> int:
        """Roughly the size of one step's graph, in terms."""
        return sum(len(terms) for _, terms in self.clamped.turns) or 1

    def fits_one_graph(self, times: int = 1) -> bool:
        config = self.clamped.config
        return not config.tolerance and not config.finds_rate and is_short(config.steps, self.cost * times)

    def settle(self, clamps: Clamps) -> SettledNetwork:
        return as_graph(NetworkInference._settle)(self, clamps) if self.fits_one_graph() else self._settle(clamps)

    def _settle(self, clamps: Clamps) -> SettledNetwork:
        state, first = self.start(clamps)
        config, steps_used = self.clamped.config, None
        if config.tolerance:
            state, rows, steps_used = settle_each_sample(self.clamped, state, self.record)
            columns = stack_rows(rows if self.track_energy else [])
        else:
            state, columns = repeat(NetworkInference.step, (self,), state, config.steps, self.cost)
        return self.finish(state, first, columns, steps_used)

    def start(self, clamps: Clamps) -> tuple[InferenceState, Known]:
        """The first state, and what `finish` must know of it."""
        clamped = self.clamped
        if not clamped.config.finds_rate:
            return self._start_at_fixed_rate(clamps)
        state, label = as_graph(begin)(clamped, clamps), clamps.fixed.get(LABEL)
        if not clamped.free or not state.samples:
            return self._enter(state._replace(rate=clamps.example.new_zeros(1)), label, None)
        probes, search = as_graph(curvature.begin_search)(clamped, state)
        search, _ = repeat(curvature.search_step, (clamped, probes), search, curvature.LANCZOS_STEPS, 4 * self.cost)
        return self._enter(state, label, search)

    def step(self, state: InferenceState) -> tuple[InferenceState, list[Tensor]]:
        """The next state, and the row of this one."""
        return inference.step(self.loop, state), self._row(self.loop, state) if self.track_energy else []

    @as_graph
    def finish(
        self, state: InferenceState, first: Known, columns: Sequence[Tensor], steps: Tensor | None
    ) -> SettledNetwork:
        clamped, config = self.clamped, self.clamped.config
        if self.loop is not clamped:
            state = gram_inference.leave(self.loop, clamped, state)
        state = inference.conclude(clamped, state)
        state = measure(clamped, state, (i for i in range(len(clamped.terms)) if i not in clamped.active))
        like, last = state.caches[0].mean, self._row(clamped, state)
        if self.track_energy and config.steps:
            table = [torch.cat([column, part[None]]) for column, part in zip(columns, last, strict=True)]
        else:
            table = stack_rows([first["row"], last] if config.steps else [last])
        terms = len(last) - len(clamped.free) * self.record
        energies, path = table[:terms], dict(zip(clamped.free, table[terms:], strict=False))
        if clamped.solver.takes_back and energies:  # a row is that of the best point so far
            best = total_energy(clamped, energies).nan_to_num(torch.inf).cummin(0).indices
            energies = [column.gather(0, best).sum(1) for column in energies]
            path = {node: at_steps(deltas, best) for node, deltas in path.items()}
        rows = 1 + (config.steps if self.track_energy else min(config.steps, 1))
        stats = InferenceStats(
            energy_table(clamped, energies, rows, like),
            like.new_full((), config.steps * state.samples) if steps is None else steps,
            None if state.rate is None else state.rate.expand(state.samples).sum(),
            torch.stack([first["loss"][0], losses(clamped, state, first["loss"][1]).sum()])
            if "loss" in first
            else None,
            torch.stack([*first["slope"], inference.squared_gradient(clamped, state)]) if self.residual else None,
        )
        state = backpropagate(clamped, state) if clamped.learning.rule == "backprop" else state
        return SettledNetwork(clamped, state, stats, path if self.record else None)

    @as_graph
    def _start_at_fixed_rate(self, clamps: Clamps) -> tuple[InferenceState, Known]:
        return self._enter(begin(self.clamped, clamps), clamps.fixed.get(LABEL), None)

    @as_graph
    def _enter(
        self, state: InferenceState, label: Tensor | None, search: curvature.Lanczos | None
    ) -> tuple[InferenceState, Known]:
        clamped = self.clamped
        state = inference.with_energies(clamped, state)
        if search is not None:
            state = state._replace(rate=curvature.rate_from(clamped, search))
        first = {} if self.track_energy else {"row": self._row(clamped, state)}
        if state.nudge is not None and label is not None:
            first["loss"] = [losses(clamped, state, label).sum(), label]
        if self.residual:
            first["slope"] = [inference.squared_gradient(clamped, state)]
        return state if self.loop is clamped else gram_inference.enter(self.loop, state), first

    def _row(self, clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
        nodes = clamped.free if self.record else ()
        deltas = [state.deltas[n] if n in state.deltas else torch.zeros_like(state.initial[n]) for n in nodes]
        return [*(energy_terms(clamped, state) if state.energies is None else state.energies), *deltas]
