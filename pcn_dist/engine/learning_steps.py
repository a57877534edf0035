"""A batch whose latents serve more than one gradient: under `learning.steps`, by rows, or for L-BFGS."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import repeat, unrolled
from pcn_dist.engine.batch import Gathered, micro_batches
from pcn_dist.engine.optim.torch_adapter import CallersOptimizer
from pcn_dist.engine.sequences import frames_in
from pcn_dist.inference.nodes import Clamps, Scalar
from pcn_dist.network.fast_paths.rows import learn_by_rows
from pcn_dist.network.rules.settled import Settled, SettledCircuit, total_gradients, total_trace

if TYPE_CHECKING:
    from pcn_dist.engine.engine import Engine


def train_at_fixed_latents(
    engine: "Engine", clamps: Clamps, sizes: Sequence[int], scale: float, rate: Scalar, earlier: Gathered
) -> tuple[Gathered, Tensor]:
    with engine.timed("inference"):
        parts = [frame for part in micro_batches(clamps, engine.micro_batch) for frame in engine.settle(part)]
    trace, rows = total_trace(parts), [size * frames_in(engine.network, clamps) for size in sizes]
    with engine.timed("learning"):
        energies = learn(engine, parts, rows, scale, rate)
    return Gathered((), trace, parts[-1].slim()), engine.group.sum(engine.figures(trace, energies))


def learn(engine: "Engine", parts: list[Settled], rows: Sequence[int], scale: float, rate: Scalar) -> Tensor | None:
    """Returns the energies after each step, if they are tracked. `rows` has each rank's samples times frames."""
    steps, trace, first = engine.learning.steps, total_trace(parts), parts[0]
    track = engine.track_energy and steps > 1
    if engine.by_rows and isinstance(first, SettledCircuit) and _has_plain_rows(first):
        slim = [part.slim() for part in parts if isinstance(part, SettledCircuit)]
        nudge = 1 if first.state.nudge is None else first.state.nudge
        energies = learn_by_rows(engine.group, slim, rows, steps, rate * scale / nudge, track)
        if energies is None or not engine.network.latent_priors:
            return energies
        return torch.cat([energies, trace.energies[-1, energies.shape[1] :].expand(steps, -1)], dim=1)
    factor = None if trace.positions is None else 1 / (engine.group.sum(trace.positions.clone()).clamp_min(1) * scale)
    fixed = (engine, scale, rate, factor, track)
    if engine.optimizer.can_be_traced and isinstance(first, SettledCircuit):
        _, columns = repeat(_step, fixed, parts, steps, 2 * len(first.circuit.terms) * len(parts))
    else:  # a loop that talks to other ranks runs in Python, with graphs between the collectives
        _, columns = unrolled(_step, fixed, parts, steps)
    return columns[0] if track else None


def _step(
    engine: "Engine", scale: Scalar, rate: Scalar, factor: Tensor | None, track: bool, parts: list[Settled]
) -> tuple[list[Settled], list[Tensor]]:
    step_weights(engine, parts, scale, rate, factor)
    parts = [part.again() for part in parts]
    return parts, [torch.stack([part.energies() for part in parts]).sum(0)] if track else []


def step_weights(
    engine: "Engine", parts: Sequence[Settled], scale: Scalar, rate: Scalar, factor: Tensor | None = None
) -> None:
    optimizer = engine.optimizer

    def measure() -> tuple[Tensor, list[Tensor]]:
        now = [part.again() for part in parts]
        energy = torch.stack([part.objective() for part in now]).sum() * scale
        return engine.group.sum(energy), optimizer.sum(total_gradients(now, scale))[0]

    if isinstance(optimizer, CallersOptimizer) and optimizer.needs_closure:
        optimizer.minimise(measure, factor)
    else:
        optimizer.step(optimizer.sum(total_gradients(parts, scale))[0], rate, factor)


def _has_plain_rows(settled: SettledCircuit) -> bool:
    return settled.state.counted is None and all(anchor.known is None for anchor in settled.state.anchors)
