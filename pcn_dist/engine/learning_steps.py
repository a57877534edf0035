"""A batch whose latents serve more than one gradient: under `learning.steps`, by rows, or for L-BFGS."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import repeat, unrolled
from pcn_dist.engine.batch import Accumulated, micro_batches
from pcn_dist.engine.optim.torch_adapter import TorchOptimizerAdapter
from pcn_dist.engine.sequences import frames_in
from pcn_dist.inference.nodes import Clamps, Scalar
from pcn_dist.network.fast_paths.rows import learn_by_rows
from pcn_dist.network.rules.settled import Settled, SettledNetwork, total_gradients, total_stats

if TYPE_CHECKING:
    from pcn_dist.engine.engine import Engine


def train_at_fixed_latents(
    engine: "Engine", clamps: Clamps, sizes: Sequence[int], scale: float, rate: Scalar, earlier: Accumulated
) -> tuple[Accumulated, Tensor]:
    with engine.timed("inference"):
        parts = [frame for part in micro_batches(clamps, engine.micro_batch) for frame in engine.settle(part)]
    stats, rows = total_stats(parts), [size * frames_in(engine.network, clamps) for size in sizes]
    with engine.timed("learning"):
        energies = learn(engine, parts, rows, scale, rate)
    return Accumulated((), stats, parts[-1].detach()), engine.group.sum(engine.metrics(stats, energies))


def learn(engine: "Engine", parts: list[Settled], rows: Sequence[int], scale: float, rate: Scalar) -> Tensor | None:
    """Returns the energies after each step, if they are tracked. `rows` has each rank's samples times frames."""
    steps, stats, first = engine.learning.steps, total_stats(parts), parts[0]
    track = engine.track_energy and steps > 1
    if engine.by_rows and isinstance(first, SettledNetwork) and _has_plain_rows(first):
        slim = [part.detach() for part in parts if isinstance(part, SettledNetwork)]
        nudge = 1 if first.state.nudge is None else first.state.nudge
        energies = learn_by_rows(engine.group, slim, rows, steps, rate * scale / nudge, track)
        if energies is None or not engine.network.latent_priors:
            return energies
        return torch.cat([energies, stats.energies[-1, energies.shape[1] :].expand(steps, -1)], dim=1)
    factor = None if stats.positions is None else 1 / (engine.group.sum(stats.positions.clone()).clamp_min(1) * scale)
    fixed = (engine, scale, rate, factor, track)
    if engine.optimizer.can_be_traced and isinstance(first, SettledNetwork):
        _, columns = repeat(_step, fixed, parts, steps, 2 * len(first.clamped.terms) * len(parts))
    else:  # a loop that talks to other ranks runs in Python, with graphs between the collectives
        _, columns = unrolled(_step, fixed, parts, steps)
    return columns[0] if track else None


def _step(
    engine: "Engine", scale: Scalar, rate: Scalar, factor: Tensor | None, track: bool, parts: list[Settled]
) -> tuple[list[Settled], list[Tensor]]:
    step_weights(engine, parts, scale, rate, factor)
    parts = [part.recompute() for part in parts]
    return parts, [torch.stack([part.energies() for part in parts]).sum(0)] if track else []


def step_weights(
    engine: "Engine", parts: Sequence[Settled], scale: Scalar, rate: Scalar, factor: Tensor | None = None
) -> None:
    optimizer = engine.optimizer

    def measure() -> tuple[Tensor, list[Tensor]]:
        now = [part.recompute() for part in parts]
        energy = torch.stack([part.objective() for part in now]).sum() * scale
        return engine.group.sum(energy), optimizer.sum(total_gradients(now, scale))[0]

    if isinstance(optimizer, TorchOptimizerAdapter) and optimizer.needs_closure:
        optimizer.step_with_closure(measure, factor)
    else:
        optimizer.step(optimizer.sum(total_gradients(parts, scale))[0], rate, factor)


def _has_plain_rows(settled: SettledNetwork) -> bool:
    return settled.state.counted is None and all(cache.known is None for cache in settled.state.caches)
