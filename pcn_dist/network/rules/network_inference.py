"""Inference from start to finish: the steps of `rules/inference.py`, and what is traced along the way."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, is_short, repeat, stack_rows
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.inference.stats import Trace
from pcn_dist.network.fast_paths import gram_inference
from pcn_dist.network.rules import curvature
from pcn_dist.network.rules import inference_step as inference
from pcn_dist.network.rules.anytime import settle_each_sample
from pcn_dist.network.rules.clamped_network import Circuit
from pcn_dist.network.rules.energy import energy_table, energy_terms, total_energy
from pcn_dist.network.rules.error_descent import backpropagate
from pcn_dist.network.rules.nudging import losses
from pcn_dist.network.rules.settled import SettledCircuit
from pcn_dist.network.rules.start import begin
from pcn_dist.network.rules.state import State
from pcn_dist.network.rules.state_descent import measure
from pcn_dist.numerics.rows import at_steps

Known = dict[str, list[Tensor]]


@dataclass(frozen=True, eq=False)
class Plan:
    circuit: Circuit
    loop: Circuit  # the form that the steps run in
    track_energy: bool = False  # at every step, and not only the first and last
    record: bool = False  # the latents at every step
    residual: bool = False

    @property
    def cost(self) -> int:
        """Roughly the size of one step's graph, in terms."""
        return sum(len(terms) for _, terms in self.circuit.turns) or 1

    def fits_one_graph(self, times: int = 1) -> bool:
        config = self.circuit.config
        return not config.tolerance and not config.finds_rate and is_short(config.steps, self.cost * times)

    def settle(self, clamps: Clamps) -> SettledCircuit:
        return as_graph(Plan._settle)(self, clamps) if self.fits_one_graph() else self._settle(clamps)

    def _settle(self, clamps: Clamps) -> SettledCircuit:
        state, first = self.start(clamps)
        config, steps_used = self.circuit.config, None
        if config.tolerance:
            state, rows, steps_used = settle_each_sample(self.circuit, state, self.record)
            columns = stack_rows(rows if self.track_energy else [])
        else:
            state, columns = repeat(Plan.step, (self,), state, config.steps, self.cost)
        return self.finish(state, first, columns, steps_used)

    def start(self, clamps: Clamps) -> tuple[State, Known]:
        """The first state, and what `finish` must know of it."""
        circuit = self.circuit
        if not circuit.config.finds_rate:
            return self._start_at_fixed_rate(clamps)
        state, label = as_graph(begin)(circuit, clamps), clamps.fixed.get(LABEL)
        if not circuit.free or not state.samples:
            return self._enter(state._replace(rate=clamps.example.new_zeros(1)), label, None)
        probes, search = as_graph(curvature.begin_search)(circuit, state)
        search, _ = repeat(curvature.search_step, (circuit, probes), search, curvature.LANCZOS_STEPS, 4 * self.cost)
        return self._enter(state, label, search)

    def step(self, state: State) -> tuple[State, list[Tensor]]:
        """The next state, and the row of this one."""
        return inference.step(self.loop, state), self._row(self.loop, state) if self.track_energy else []

    @as_graph
    def finish(self, state: State, first: Known, columns: Sequence[Tensor], steps: Tensor | None) -> SettledCircuit:
        circuit, config = self.circuit, self.circuit.config
        if self.loop is not circuit:
            state = gram_inference.leave(self.loop, circuit, state)
        state = inference.conclude(circuit, state)
        state = measure(circuit, state, (i for i in range(len(circuit.terms)) if i not in circuit.active))
        like, last = state.anchors[0].mean, self._row(circuit, state)
        if self.track_energy and config.steps:
            table = [torch.cat([column, part[None]]) for column, part in zip(columns, last, strict=True)]
        else:
            table = stack_rows([first["row"], last] if config.steps else [last])
        terms = len(last) - len(circuit.free) * self.record
        energies, path = table[:terms], dict(zip(circuit.free, table[terms:], strict=False))
        if circuit.solver.takes_back and energies:  # a row is that of the best point so far
            best = total_energy(circuit, energies).nan_to_num(torch.inf).cummin(0).indices
            energies = [column.gather(0, best).sum(1) for column in energies]
            path = {node: at_steps(shifts, best) for node, shifts in path.items()}
        rows = 1 + (config.steps if self.track_energy else min(config.steps, 1))
        trace = Trace(
            energy_table(circuit, energies, rows, like),
            like.new_full((), config.steps * state.samples) if steps is None else steps,
            None if state.rate is None else state.rate.expand(state.samples).sum(),
            torch.stack([first["loss"][0], losses(circuit, state, first["loss"][1]).sum()])
            if "loss" in first
            else None,
            torch.stack([*first["slope"], inference.squared_gradient(circuit, state)]) if self.residual else None,
        )
        state = backpropagate(circuit, state) if circuit.learning.rule == "backprop" else state
        return SettledCircuit(circuit, state, trace, path if self.record else None)

    @as_graph
    def _start_at_fixed_rate(self, clamps: Clamps) -> tuple[State, Known]:
        return self._enter(begin(self.circuit, clamps), clamps.fixed.get(LABEL), None)

    @as_graph
    def _enter(self, state: State, label: Tensor | None, search: curvature.Lanczos | None) -> tuple[State, Known]:
        circuit = self.circuit
        state = inference.with_energies(circuit, state)
        if search is not None:
            state = state._replace(rate=curvature.rate_from(circuit, search))
        first = {} if self.track_energy else {"row": self._row(circuit, state)}
        if state.nudge is not None and label is not None:
            first["loss"] = [losses(circuit, state, label).sum(), label]
        if self.residual:
            first["slope"] = [inference.squared_gradient(circuit, state)]
        return state if self.loop is circuit else gram_inference.enter(self.loop, state), first

    def _row(self, circuit: Circuit, state: State) -> list[Tensor]:
        nodes = circuit.free if self.record else ()
        shifts = [state.shifts[n] if n in state.shifts else torch.zeros_like(state.initial[n]) for n in nodes]
        return [*(energy_terms(circuit, state) if state.energies is None else state.energies), *shifts]
