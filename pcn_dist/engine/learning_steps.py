"""A training step that keeps the settled latents, and takes more than one gradient at them.

Three things need that: `learning.steps` above 1, an optimizer such as L-BFGS that evaluates a closure, and learning
by rows, in which each rank takes all steps on its own rows of each weight. `step` defines the other terms.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import repeat, unrolled
from pcn_dist.engine.batch import micro_batches
from pcn_dist.engine.sequences import frames_in
from pcn_dist.engine.step import StepContext, StepInputs, StepResult, pack_metrics, per_position_factor
from pcn_dist.engine.updates.by_torch import TorchUpdater
from pcn_dist.inference.nodes import Scalar
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.network.fast_paths.rows import learn_by_rows
from pcn_dist.network.rules.settled import Settled, SettledNetwork, total_gradients, total_stats

# For the compiler's estimate of a graph's size: a learning step visits each term for its gradient, and then again to
# measure its new error.
_PASSES_PER_STEP = 2


def train_at_fixed_latents(context: StepContext, inputs: StepInputs) -> StepResult:
    """Settle every micro-batch of this rank's shard, and then take all learning steps at those latents."""
    with context.timed("inference"):
        parts: list[Settled] = []
        for micro_batch in micro_batches(inputs.clamps, context.micro_batch):
            parts += context.settle(micro_batch)
    stats = total_stats(parts)
    frames = frames_in(context.network, inputs.clamps)
    rows_by_rank = [size * frames for size in inputs.shard_sizes]

    with context.timed("learning"):
        energies = learn(context, parts, rows_by_rank, inputs.scale, inputs.rate)
    last = parts[-1].detach()
    metrics = context.group.sum(pack_metrics(stats, inputs.signal, energies))
    return StepResult(stats, last, metrics)


def learn(
    context: StepContext, parts: list[Settled], rows_by_rank: Sequence[int], scale: float, rate: Scalar
) -> Tensor | None:
    """Take `learning.steps` steps on the weights, with the latents held where they settled.

    Args:
        context: The network, its settings and its updater.
        parts: Each frame of each micro-batch of this rank.
        rows_by_rank: Each rank's samples times frames.
        scale: One over the sum of `rows_by_rank`.
        rate: The learning rate.

    Returns:
        This rank's energies after each step, as [steps, energy_names], or None if they are not tracked.
    """
    steps = context.learning.steps
    track_energy = context.track_energy and steps > 1
    stats = total_stats(parts)
    first = parts[0]

    if context.learns_by_rows and isinstance(first, SettledNetwork) and _has_no_masks(first):
        detached = [part.detach() for part in parts if isinstance(part, SettledNetwork)]
        nudge = 1 if first.state.nudge is None else first.state.nudge
        energies = learn_by_rows(context.group, detached, rows_by_rank, steps, rate * scale / nudge, track_energy)
        if energies is not None and context.network.latent_priors:
            return _with_prior_energies(energies, stats)
        return energies

    factor = None
    if stats.positions is not None:
        all_positions = context.group.sum(stats.positions.clone())
        factor = per_position_factor(all_positions, scale)

    arguments = (context, scale, rate, factor, track_energy)
    if context.updater.can_be_traced and isinstance(first, SettledNetwork):
        cost = _PASSES_PER_STEP * len(first.clamped.terms) * len(parts)
        _, columns = repeat(_learning_step, arguments, parts, steps, cost)
    else:
        # A loop that talks to other ranks runs in Python, with graphs between the collectives.
        _, columns = unrolled(_learning_step, arguments, parts, steps)
    return columns[0] if track_energy else None


def step_weights(
    context: StepContext, parts: Sequence[Settled], scale: Scalar, rate: Scalar, factor: Tensor | None = None
) -> None:
    """Take one optimizer step on the gradient of all ranks' `parts`, times `scale` and any `factor`."""
    updater = context.updater
    if not isinstance(updater, TorchUpdater):
        updater.update(total_gradients(parts, scale), rate)
        return
    if not updater.needs_closure:
        updater.update(total_gradients(parts, scale), rate, factor=factor)
        return

    @torch.no_grad()
    def closure() -> float:
        current = [part.recompute() for part in parts]
        energy = torch.stack([part.objective() for part in current]).sum() * scale
        energy = context.group.sum(energy)
        updater.sum(None, total_gradients(current, scale))
        updater.clip(factor)
        return float(energy if factor is None else energy * factor)

    updater.step(rate, closure)


def _learning_step(
    context: StepContext, scale: Scalar, rate: Scalar, factor: Tensor | None, track_energy: bool, parts: list[Settled]
) -> tuple[list[Settled], list[Tensor]]:
    """Step the weights. Returns the parts as measured under the new weights, and their energies if tracked."""
    step_weights(context, parts, scale, rate, factor)
    parts = [part.recompute() for part in parts]
    if not track_energy:
        return parts, []
    energies = torch.stack([part.energies() for part in parts]).sum(0)
    return parts, [energies]


def _has_no_masks(settled: SettledNetwork) -> bool:
    """Whether every sample counts and every input is known, as learning by rows assumes."""
    return settled.state.counted is None and all(cache.known is None for cache in settled.state.caches)


def _with_prior_energies(energies: Tensor, stats: InferenceStats) -> Tensor:
    """Append the priors' columns to the predictions'. Priors depend on the latents alone, so they stay as they were."""
    steps, predictions = energies.shape
    priors = stats.energies[-1, predictions:]
    return torch.cat([energies, priors.expand(steps, -1)], dim=1)
