"""Inference from start to finish: the steps of `inference.py`, and what is noted along the way."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.rules import curvature, error_descent, inference
from pcn_dist.rules.anytime import settle_each_sample
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.energy import energy_table, energy_terms, squared_gradient
from pcn_dist.rules.running import Runner, stack_rows
from pcn_dist.rules.settled import Trace
from pcn_dist.rules.shortcuts import gram_inference
from pcn_dist.rules.start import begin
from pcn_dist.rules.state import Clamps, Scalar, State


class Notes(NamedTuple):
    """What to note, beyond the first and last energies."""

    energies: bool = False
    latents: bool = False
    residual: bool = False


class Plan(NamedTuple):
    circuit: Circuit
    loop: Circuit  # the form that the steps run in
    notes: Notes

    @property
    def cost(self) -> int:
        """Roughly the size of one step's graph, in links."""
        return sum(len(turn.links) for turn in self.circuit.turns) or 1


def settle(run: Runner, plan: Plan, clamps: Clamps, nudge: Scalar | None = None) -> tuple[State, Trace]:
    state, first = start(run, plan, clamps, nudge)
    config, steps_used = plan.circuit.config, None
    if config.tolerance:
        state, rows, steps_used = settle_each_sample(plan.circuit, state, step, plan.notes.latents)
        columns = stack_rows(rows if plan.notes.energies else [])
    else:
        state, columns = run.repeat(noted_step, (plan,), state, config.steps, plan.cost)
    return run(finish, plan, state, first, columns, steps_used)


def step(circuit: Circuit, state: State) -> State:
    return (error_descent.step if circuit.config.method == "error" else inference.step)(circuit, state)


def start(run: Runner, plan: Plan, clamps: Clamps, nudge: Scalar | None) -> tuple[State, list[Tensor]]:
    """The first state, and what `finish` must know of it."""
    if plan.circuit.config.rate != "auto":
        return run(_start_at_fixed_rate, plan, clamps, nudge)
    state = run(begin, plan.circuit, clamps, nudge)
    if not plan.circuit.free or not len(clamps.example):
        return run(_enter, plan, state._replace(rate=clamps.example.new_zeros(1)), None)
    probes, search = run(curvature.begin_search, plan.circuit, state)
    search, _ = run.repeat(
        curvature.search_step, (plan.circuit, probes), search, curvature.LANCZOS_STEPS, 4 * plan.cost
    )
    return run(_enter, plan, state, search)


def finish(
    plan: Plan, state: State, first: Sequence[Tensor], columns: Sequence[Tensor], steps_used: Tensor | None
) -> tuple[State, Trace]:
    circuit, loop, notes = plan
    if loop is not circuit:
        state = gram_inference.leave(loop, circuit, state)
    state = inference.measure(circuit, state, (i for i in range(len(circuit.links)) if i not in circuit.active))
    like, samples, steps = state.anchors[0].mean, circuit.samples(state), circuit.config.steps
    last = _row(circuit, state, notes.latents)
    terms = len(last) - len(circuit.free) * notes.latents
    if notes.energies and steps:
        table = [torch.cat([column, term[None]]) for column, term in zip(columns, last, strict=True)]
    else:
        table = stack_rows([first[:terms], last] if steps else [last])
    rows = 1 + (steps if notes.energies else min(steps, 1))
    return state, Trace(
        energy_table(circuit, table[:terms], rows, like),
        like.new_full((), steps * samples) if steps_used is None else steps_used,
        None if state.rate is None else state.rate.expand(samples).sum(),
        torch.stack([first[-1], squared_gradient(circuit, state)]) if notes.residual else None,
        dict(zip(circuit.free, table[terms:], strict=True)) if notes.latents else None,
    )


def _start_at_fixed_rate(plan: Plan, clamps: Clamps, nudge: Scalar | None) -> tuple[State, list[Tensor]]:
    return _enter(plan, begin(plan.circuit, clamps, nudge), None)


def _enter(plan: Plan, state: State, search: curvature.Lanczos | None) -> tuple[State, list[Tensor]]:
    circuit, loop, notes = plan
    if search is not None:
        state = state._replace(rate=curvature.rate_from(circuit, search))
    first = [] if notes.energies else energy_terms(circuit, state)
    if notes.residual:
        first.append(squared_gradient(circuit, state))
    return state if loop is circuit else gram_inference.enter(loop, state), first


def noted_step(plan: Plan, state: State) -> tuple[State, list[Tensor]]:
    return step(plan.loop, state), _row(plan.loop, state, plan.notes.latents) if plan.notes.energies else []


def _row(circuit: Circuit, state: State, with_shifts: bool) -> list[Tensor]:
    blocks = circuit.free if with_shifts else ()
    shifts = [state.shifts[b] if b in state.shifts else torch.zeros_like(state.starts[b]) for b in blocks]
    return [*energy_terms(circuit, state), *shifts]
