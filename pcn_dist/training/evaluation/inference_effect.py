"""Measures what inference does in a network as it trains, for the logs and the summary.

The first three are taken on one batch of training data, which is the same each time. The *update* is the weights'
gradient that training would hand to the optimizer for that batch.

- `inference_residual` is the norm of the energy's gradient after inference, over that before. It is 0 if the latents
  have settled fully, and 1 if they have not moved. It is the gradient in the errors for descent on the errors, and in
  the latents' values, the *states*, for the layer-local methods.
- `backprop_cosine` is the cosine between the update and backprop's, for the prediction in which it is lowest.
- `backprop_distance` is |update - backprop's| / |backprop's|, over all weights.
- `no_steps/...` is the test score with no steps of inference.

The cosine and the distance are also given for each prediction, as in `backprop_cosine/NAME`. A centred nudge is
measured with its positive sign, and again with its negative one, as `negative_nudge/...`.

Measuring changes no weight, running statistic or random generator. It holds one micro-batch and one update on the
device at a time, as training does. Backprop's update waits in a temporary file. Under `learning.sync: fsdp` a rank
holds only its shards of either, and under `stages` only its stage's.

To *nudge* is to let the label pull only weakly, with a strength β. A *centred* nudge uses both signs of β in training.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.data.loader import Batch
from pcn_dist.distributed.attempt import AttemptFailed, attempt
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.inference.stats import residual_of
from pcn_dist.module.fsdp.network import ShardedNetwork
from pcn_dist.module.settled import SettledModule
from pcn_dist.module.stages.network import StagedNetwork
from pcn_dist.network.network import Network
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import widest
from pcn_dist.runs.report.numbers import COSINE, DISTANCE, NEGATIVE_NUDGE, RESIDUAL
from pcn_dist.training.evaluation.scores import evaluate
from pcn_dist.training.evaluation.set_aside import SetAside
from pcn_dist.training.experiment.experiment import Experiment

_HUGE = 1e38  # stands for a measure that is not finite, which JSON cannot hold
_CHUNK = 2**20  # so many elements of a gradient are copied to float64 at a time

log = logging.getLogger(__name__)


@dataclass
class _Sums:
    """What a rank adds up over its micro-batches."""

    squared_gradients: Tensor  # [2]: of the energy at the latents, before and after inference
    update: list[Tensor | None]  # for each learned weight; None until a micro-batch has used it

    def add_residual(self, frames: Iterable[Settled]) -> None:
        for frame in frames:
            assert frame.stats.squared_gradients is not None
            self.squared_gradients += frame.stats.squared_gradients

    def add_update(self, settled: Settled) -> None:
        if isinstance(settled, SettledModule):
            self.update = list(settled.added_to(self.update, 1.0))
            return
        for index, gradient in enumerate(settled.gradients(1.0)):
            if gradient is not None:
                total = self.update[index]
                self.update[index] = gradient if total is None else total + gradient


def measure_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """Return the residual and, where backprop applies, the cosine and the distance. Every rank must call this.

    A run under backprop has none of them. If measuring fails, as for lack of memory, it warns and the run goes on.
    """
    if experiment.config.learning.rule == "backprop":
        return {}

    def measure(group: Communicator) -> dict[str, float]:
        return _measure_under_each_nudge(replace(experiment, group=group), dataset)

    sharding = experiment.network.sharding if isinstance(experiment.network, ShardedNetwork) else None
    guarded = experiment.network if isinstance(experiment.network, StagedNetwork) else sharding
    try:
        return attempt(measure, experiment.group, experiment.device, guarded.guarded_by if guarded else None)
    except AttemptFailed as error:
        log.warning(f"This evaluation lacks the measures of what inference did: {error}")
        if sharding:
            sharding.abandon_pass()
        return {}


def of_both_signs(measures: Mapping[str, float], key: str) -> list[float]:
    """Return a measure's value under each sign of β that it was taken with."""
    return [measures[prefix + key] for prefix in ("", NEGATIVE_NUDGE) if prefix + key in measures]


@torch.no_grad()
def describe_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """Return what only the summary says of inference: the test score with no steps, or backprop's residual of 1."""
    network = experiment.network
    if experiment.config.learning.rule == "backprop":
        return {RESIDUAL: 1.0}
    # With no label clamped, a forward pass leaves no error, so steps of inference would change nothing.
    answers_in_one_pass = network.is_discriminative and not network.latent_priors
    if LABEL not in network.shapes or answers_in_one_pass or network.remembered:
        return {}
    without_steps = replace(experiment, config=experiment.config.with_values("inference", test_steps=0))
    scores = evaluate(without_steps, dataset, "test").metrics
    return {f"no_steps/{key}": scores[f"test/{key}"] for key in ("top1", "r2", "f1") if f"test/{key}" in scores}


# Settling the batch.


@torch.no_grad()
def _measure_under_each_nudge(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    batch = dataset.train.sample(experiment.config.train.batch_size)
    micro_batches = [_clamps_as_in_first_batch(experiment, part) for part in experiment.loader.in_order(batch)]
    backprop_update = _backprop_update(experiment, micro_batches)
    measures = {}
    for prefix, nudge in _nudges(experiment.config.learning).items():
        nudged = [clamps._replace(nudge=nudge) for clamps in micro_batches]
        for key, value in _measure(experiment, nudged, backprop_update).items():
            measures[prefix + key] = value
    return measures


def _clamps_as_in_first_batch(experiment: Experiment, part: Batch) -> Clamps:
    """Return the clamps of one part of the batch, with the dropout that a run's first batch gets."""
    clamps = experiment.clamps(replace(part, index=0))
    if clamps.seed is None:
        return clamps
    # As in training, the dropout seed follows from the part's place in the whole batch.
    return clamps._replace(seed=clamps.seed + part.index * experiment.loader.size_in_order)


def _nudges(learning: LearningConfig) -> dict[str, float | None]:
    """Return each signed β that training uses, by the prefix of its measures' keys."""
    if learning.nudging == "none":
        return {"": None}
    if learning.nudging == "centred":
        return {"": learning.beta, NEGATIVE_NUDGE: -learning.beta}
    return {"": learning.beta if learning.nudging == "positive" else -learning.beta}


def _backprop_update(experiment: Experiment, micro_batches: Sequence[Clamps]) -> SetAside | None:
    """Return backprop's gradient of each learned weight, or None if the network has no forward pass."""
    if not experiment.network.is_discriminative:
        return None
    tasks = Tasks(
        experiment.network, experiment.config.inference, experiment.precision, LearningConfig(rule="backprop")
    )

    def add(sums: _Sums, clamps: Clamps) -> None:
        sums.add_update(tasks.settle(clamps._replace(initial={}, nudge=None)))

    sums = _add_up(experiment, micro_batches, add)
    return SetAside(_over_ranks(experiment, sums.update))


def _measure(
    experiment: Experiment, micro_batches: Sequence[Clamps], backprop_update: SetAside | None
) -> dict[str, float]:
    """Return the measures under one nudge."""
    config = experiment.config
    tasks = Tasks(experiment.network, config.inference, experiment.precision, config.learning)
    sums = _add_up(experiment, micro_batches, partial(_settle, tasks, needs_update=backprop_update is not None))
    measures = {RESIDUAL: _as_json_number(residual_of(experiment.group.sum(sums.squared_gradients)))}
    if backprop_update is not None:
        measures |= _against_backprop(experiment, _over_ranks(experiment, sums.update), backprop_update)
    return measures


def _settle(tasks: Tasks, sums: _Sums, clamps: Clamps, *, needs_update: bool) -> None:
    """Add one micro-batch's residual to the sums, and its update if that is needed."""
    sums.add_residual(tasks.settle_frames(clamps, residual=True))
    if needs_update:
        # It settles again, just as training does. Inversion then learns on its last sweep down, while its residual is
        # that after the sweep up which would follow.
        sums.add_update(tasks.settle(clamps, learns_once=tasks.learning.steps == 1))


def _add_up(experiment: Experiment, micro_batches: Sequence[Clamps], add: Callable[[_Sums, Clamps], None]) -> _Sums:
    """Call `add` on each of this rank's micro-batches, and return the sums."""
    device = experiment.device
    sums = _Sums(
        squared_gradients=torch.zeros(2, dtype=widest(device), device=device),
        update=[None] * len(experiment.network.learned_weights()),
    )
    for clamps in micro_batches:
        add(sums, clamps)
    return sums


def _over_ranks(experiment: Experiment, update: Sequence[Tensor | None]) -> Iterator[Tensor]:
    """Yield each weight's gradient as a vector, summed over the ranks. One that a rank did not use counts as zeros.

    Of a sharded network it yields this rank's shards, which the backward passes have summed already. Under
    stages, only the one rank that speaks for a weight gets its gradient, and the others an empty vector.
    """
    network = experiment.network
    gradient_of: dict[Tensor, Tensor | None] = dict(zip(network.learned_weights(), update, strict=True))
    for weight in _measured_weights(network):
        gradient = gradient_of.get(weight)
        if isinstance(network, ShardedNetwork):
            yield (torch.zeros_like(network.sharding.shard_of(weight)) if gradient is None else gradient).flatten()
            continue
        total = weight.new_zeros(weight.shape)
        if gradient is not None:
            total += gradient
        total = experiment.group.sum(total.view(-1))
        yield total[:0] if isinstance(network, StagedNetwork) and not network.counts(weight) else total


def _measured_weights(network: Network) -> Sequence[Tensor]:
    return network.learned_anywhere if isinstance(network, StagedNetwork) else network.learned_weights()


# Comparing two updates.


def _against_backprop(experiment: Experiment, update: Iterable[Tensor], backprop_update: SetAside) -> dict[str, float]:
    """Return the cosine and the distance of the whole update, and then those of each prediction's weights."""
    by_weight = torch.stack([_inner_products(*pair) for pair in zip(update, backprop_update, strict=True)])
    network = experiment.network
    if isinstance(network, ShardedNetwork):  # so far they are those of this rank's shards
        by_weight = experiment.group.sum(by_weight) / network.sharding.replicas
    elif isinstance(network, StagedNetwork):
        by_weight = experiment.group.sum(by_weight)
    by_weight = by_weight.cpu()
    row_of = {weight: row for row, weight in enumerate(_measured_weights(network))}
    cosines = {}
    distances = {}
    for name, weights in network.weights_by_prediction().items():
        rows = [row_of[weight] for weight in weights if weight in row_of]
        if rows:
            products = by_weight[rows].sum(0)
            cosines[f"{COSINE}/{name}"] = _cosine(products)
            distances[f"{DISTANCE}/{name}"] = _distance(products)
    return {COSINE: min(cosines.values()), DISTANCE: _distance(by_weight.sum(0))} | cosines | distances


def _inner_products(gradient: Tensor, backprop_gradient: Tensor) -> Tensor:
    """Return |a|², |b|², |a - b|² and a · b of two vectors. They are float64, or those of tiny gradients underflow."""
    device = gradient.device if widest(gradient.device) == torch.float64 else torch.device("cpu")
    sums = torch.zeros(4, dtype=torch.float64, device=device)
    for chunk, backprop_chunk in zip(gradient.split(_CHUNK), backprop_gradient.split(_CHUNK), strict=True):
        a = chunk.to(device).double()
        b = backprop_chunk.to(device).double()
        difference = a - b
        sums += torch.stack([a @ a, b @ b, difference @ difference, a @ b])
    return sums


def _cosine(products: Tensor) -> float:
    """Return the cosine. It is 1 for equal updates, even if both are zero, and 0 if only one is."""
    update_squared, backprop_squared, difference_squared, dot = products
    if difference_squared == 0:
        return 1.0
    return (dot / (update_squared.sqrt() * backprop_squared.sqrt())).nan_to_num().clamp(-1, 1).item()


def _distance(products: Tensor) -> float:
    """Return |update - backprop's| / |backprop's|, from what `_inner_products` returns."""
    _, backprop_squared, difference_squared, _ = products
    if difference_squared == 0:
        return 0.0
    return _as_json_number((difference_squared / backprop_squared).sqrt())


def _as_json_number(value: Tensor) -> float:
    return value.nan_to_num(nan=_HUGE, posinf=_HUGE).item()
