"""One training batch: settle, then learn. The command line, `Trainer` and the benchmarks all call this.

The result follows from the weights, the optimizer's moments and the arguments alone. The new weights and moments
are written over the old, and nothing else is changed. Nothing is read back from the device, and every number that
differs between batches is an argument, so the whole of it can be one compiled graph.
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.model.tracing import is_tracing
from pcn_dist.rules import learning, settling
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.energy import energy_table, energy_terms
from pcn_dist.rules.engine import Engine
from pcn_dist.rules.error_descent import backpropagate
from pcn_dist.rules.optimizers import Moments
from pcn_dist.rules.running import Runner
from pcn_dist.rules.sequences import first_memory, memory_of, on_frame
from pcn_dist.rules.settled import Settled, Trace
from pcn_dist.rules.settling import Plan
from pcn_dist.rules.shortcuts.rows import learn_by_rows
from pcn_dist.rules.start import begin_again
from pcn_dist.rules.state import Clamps, Scalar, State
from pcn_dist.rules.totals import Totals, pack_inference


class Rates(NamedTuple):
    rate: Scalar
    scale: Scalar  # of the gradient: 1 / B, or that for each sample
    nudge: Scalar | None


class Outcome(NamedTuple):
    frames: list[Settled]  # this rank's shard, as it settled before the weights changed; one for each frame
    totals: Totals


@torch.no_grad()
def train_batch(
    engine: Engine,
    clamps: Clamps,
    sizes: Sequence[int],
    rate: float,
    nudge: float | None = None,
    *,
    counted: Tensor | None = None,
    signal: Callable[[], float] = float,
) -> Outcome:
    """`clamps` is this rank's shard, and `sizes` has every rank's size.

    `counted` is 0 for a sample that only pads the shard, and is not among `sizes`. What `signal` returns, as the
    gradients leave, is summed over the ranks with them.
    """
    run, update, config, summing = engine.run, engine.update, engine.learning, engine.update.summing
    memory = first_memory(engine.network, clamps)
    plan = engine.plan(on_frame(clamps, memory, 0) if memory else clamps)
    count = sum(sizes) * (clamps.example.shape[1] if memory else 1)
    scale = 1 / (count * (nudge or 1))
    rates = Rates(float(rate), scale if counted is None else counted * scale, nudge)

    def with_signal(*parts: Tensor) -> Tensor:
        return torch.cat([*parts, parts[0].new_full((1,), signal()), parts[0].new_ones(1)])

    run.begin_batch()
    if update.is_one_graph and not memory and _is_short(engine, plan) and run.unrolls(config.steps, 1):
        with engine.clock.phase("whole_batch"):
            frames, of_inference, of_learning = run(_settle_and_learn, engine, plan, update.moments, clamps, rates, ())
    else:
        post = (lambda note: summing.post(lambda: with_signal(note))) if config.steps == 1 else None
        frames, of_inference, of_learning = _settle_and_learn(engine, plan, update.moments, clamps, rates, sizes, post)
    if summing.has_note:
        summed = summing.collect()
    else:
        summed = engine.group.sum(with_signal(of_inference, *([] if of_learning is None else [of_learning.flatten()])))
    return Outcome(frames, Totals(summed, frames[0].trace.energies.shape, count))


def _settle_and_learn(
    engine: Engine,
    plan: Plan,
    moments: Moments,
    clamps: Clamps,
    rates: Rates,
    sizes: Sequence[int],
    post: Callable[[Tensor], None] | None = None,
) -> tuple[list[Settled], Tensor, Tensor | None]:
    if engine.learning.incremental:
        with _timed(engine, "learning"):
            state, trace = _learn_while_settling(engine, plan, moments, clamps, rates)
        frames = [Settled.of(plan.circuit, state, trace)]
        return frames, pack_inference([trace]), None
    with _timed(engine, "inference"):
        states, traces = zip(*_settle_frames(engine, plan, clamps, rates.nudge), strict=True)
    frames = [Settled.of(plan.circuit, state, trace) for state, trace in zip(states, traces, strict=True)]
    note = pack_inference(traces)
    if post is not None:
        post(note)
    with _timed(engine, "learning"):
        return frames, note, learn(engine, list(states), frames, moments, rates, sizes)


def learn(
    engine: Engine, states: list[State], frames: Sequence[Settled], moments: Moments, rates: Rates, sizes: Sequence[int]
) -> Tensor | None:
    """Returns the energies after each step. Not for a single step, where they would cost a third more."""
    run, steps, circuit = engine.run, engine.learning.steps, frames[0].circuit
    track, like = engine.track_energy and steps > 1, frames[0].trace.energies
    is_masked = any(anchor.known is not None for anchor in states[0].anchors)
    if engine.by_rows and not is_masked and not (isinstance(rates.scale, Tensor) and rates.scale.dim()):
        energies = learn_by_rows(run, engine.group, frames, sizes, steps, rates.rate * rates.scale, track)
        if energies is None or not circuit.network.latent_priors:
            return energies
        priors = torch.stack([frame.trace.energies[-1, energies.shape[1] :] for frame in frames]).sum(0)
        return torch.cat([energies, priors.expand(steps, -1)], dim=1)
    if steps == 1:
        _update(engine, circuit, moments, rates, states, run(learning.gradients, circuit, states, rates.scale))
        return None
    fixed, cost = (engine, circuit, moments, rates, track), 2 * len(circuit.links) * len(states)
    _, columns = _looping(engine).repeat(_learning_step, fixed, states, steps, cost)
    return energy_table(circuit, columns, steps, like) if track else None


def _settle_frames(engine: Engine, plan: Plan, clamps: Clamps, nudge: Scalar | None) -> Iterable[tuple[State, Trace]]:
    """A sequence's frames settle in turn, each with the one before clamped as its memory."""
    run = engine.run if _is_short(engine, plan) else Runner()
    memory = first_memory(engine.network, clamps)
    for frame in range(clamps.example.shape[1] if memory else 1):
        state, trace = run(_settle, engine, plan, on_frame(clamps, memory, frame) if memory else clamps, nudge)
        memory = memory and memory_of(Settled.of(plan.circuit, state, trace))
        yield state, trace


def _settle(engine: Engine, plan: Plan, clamps: Clamps, nudge: Scalar | None) -> tuple[State, Trace]:
    state, trace = settling.settle(engine.run, plan, clamps, nudge)
    return engine.run(backpropagate, plan.circuit, state) if engine.is_backprop else state, trace


def _learning_step(
    engine: Engine, circuit: Circuit, moments: Moments, rates: Rates, track: bool, states: list[State]
) -> tuple[list[State], list[Tensor]]:
    _update(engine, circuit, moments, rates, states, engine.run(learning.gradients, circuit, states, rates.scale))
    return engine.run(_remeasure, circuit, states, track)


def _learn_while_settling(
    engine: Engine, plan: Plan, moments: Moments, clamps: Clamps, rates: Rates
) -> tuple[State, Trace]:
    """Incremental PC: the latents and the weights both step from each snapshot."""
    state, first = settling.start(engine.run, plan, clamps, rates.nudge)
    fixed = (engine, plan, moments, rates)
    state, columns = _looping(engine).repeat(_incremental_step, fixed, state, engine.inference.steps, 3 * plan.cost)
    return engine.run(settling.finish, plan, state, first, columns, None)


def _incremental_step(
    engine: Engine, plan: Plan, moments: Moments, rates: Rates, state: State
) -> tuple[State, list[Tensor]]:
    moved, row = engine.run(settling.noted_step, plan, state)
    _update(
        engine,
        plan.circuit,
        moments,
        rates,
        [state],
        engine.run(learning.gradients, plan.circuit, [state], rates.scale),
    )
    return engine.run(begin_again, plan.circuit, moved), row


def _update(
    engine: Engine, circuit: Circuit, moments: Moments, rates: Rates, states: list[State], gradients: Iterable[Tensor]
) -> None:
    def remeasure() -> tuple[Tensor, Iterable[Tensor]]:
        now, terms = _remeasure(circuit, states, True)
        energy = energy_table(circuit, terms, 1, terms[0]).sum()
        scale = rates.scale.mean() if isinstance(rates.scale, Tensor) else rates.scale
        return energy * scale, learning.gradients(circuit, now, rates.scale)

    engine.update.apply(moments, gradients, rates.rate, remeasure)


def _remeasure(circuit: Circuit, states: Sequence[State], track: bool) -> tuple[list[State], list[Tensor]]:
    """The errors under the new weights, and with `track` their energies."""
    states = [begin_again(circuit, state) for state in states]
    terms = zip(*(energy_terms(circuit, state) for state in states if track), strict=True)
    return states, [torch.stack(of_frames).sum(0) for of_frames in terms]


def _is_short(engine: Engine, plan: Plan) -> bool:
    """Whether all of inference fits one graph."""
    config = engine.inference
    cost = plan.cost * (3 if engine.learning.incremental else 1)
    return not config.tolerance and config.rate != "auto" and engine.run.unrolls(config.steps, cost)


def _looping(engine: Engine) -> Runner:
    """A loop that talks to other ranks runs in Python, with graphs between the collectives."""
    return engine.run if engine.update.is_one_graph else Runner()


def _timed(engine: Engine, phase: str) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if is_tracing() else engine.clock.phase(phase)
