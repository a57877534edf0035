"""Measures what inference contributes to a trained network, for the run's summary.

- `inference_residual` is the norm of the energy's gradient at the latents after inference, over that before. It is 0 if
  the latents have settled fully, and 1 if they have not moved.
- `backprop_cosine` is the cosine between the weight gradients of predictive coding and those of backprop.
- `no_steps/...` is the test score with no steps of inference.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.data.loader import Batch
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.inference.stats import add_stats, residual_of
from pcn_dist.network.rules.settled import Settled, total_stats
from pcn_dist.training.evaluation.scores import evaluate
from pcn_dist.training.experiment.experiment import Experiment

_HUGE = 1e38  # stands for a residual that is not finite, which JSON cannot hold
_COSINE_EPS = 1e-100  # the default would distort the cosine of very small gradients

# For each weight, [2, elements]: its gradient under predictive coding, and under backprop.
_GradientPairs = dict[Tensor, Tensor]


@torch.no_grad()
def describe_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """Return those of the measures that apply. The first two are taken on one batch of training data."""
    network = experiment.network
    config = experiment.config
    if config.learning.rule == "backprop":
        return {"inference_residual": 1.0}
    tasks = Tasks(network, config.inference, experiment.precision, config.learning)
    backprop_tasks = replace(tasks, learning=LearningConfig(rule="backprop"))

    stats = None
    gradient_pairs: _GradientPairs = {}
    for part in experiment.loader.in_order(dataset.train.sample(config.train.batch_size)):
        clamps = _clamps_as_in_first_batch(experiment, part)
        frames = list(tasks.settle_frames(clamps, residual=True))
        stats = add_stats(stats, total_stats(frames))
        if network.is_discriminative:
            backprop = backprop_tasks.settle(clamps._replace(initial={}, nudge=None))
            _add_gradients(gradient_pairs, frames[0], backprop)

    assert stats is not None and stats.squared_gradients is not None
    residual = residual_of(experiment.group.sum(stats.squared_gradients))
    measures = {"inference_residual": residual.nan_to_num(nan=_HUGE, posinf=_HUGE).item()}
    if gradient_pairs:
        measures |= _backprop_cosines(experiment, gradient_pairs)
    if not network.remembered:
        measures |= _scores_without_inference(experiment, dataset)
    return measures


def _clamps_as_in_first_batch(experiment: Experiment, part: Batch) -> Clamps:
    """Return the clamps of one part of the batch, with the nudge and dropout that a run's first batch gets."""
    clamps = experiment.clamps(replace(part, index=0))
    if clamps.seed is None:
        return clamps
    # As in training, the dropout seed follows from the part's place in the whole batch.
    return clamps._replace(seed=clamps.seed + part.index * experiment.loader.size_in_order)


def _add_gradients(pairs: _GradientPairs, settled: Settled, backprop: Settled) -> None:
    weights = settled.network.learned_weights()
    for weight, gradient, exact in zip(weights, settled.gradients(1.0), backprop.gradients(1.0), strict=True):
        if gradient is None or exact is None:  # every rank must have the same pairs to sum
            gradient = exact = torch.zeros_like(weight)
        pairs[weight] = torch.stack([gradient, exact]).flatten(1) + pairs.get(weight, 0)


def _backprop_cosines(experiment: Experiment, pairs: _GradientPairs) -> dict[str, float]:
    """Return the cosine for the weights of each prediction, and the lowest of those as `backprop_cosine`."""
    summed = {weight: experiment.group.sum(pair) for weight, pair in pairs.items()}
    cosines = {}
    for name, weights in experiment.network.weights_by_prediction().items():
        pairs_of_prediction = [summed[weight] for weight in weights if weight in summed]
        if pairs_of_prediction:
            gradient, exact = torch.cat(pairs_of_prediction, dim=1).cpu().double()
            cosine = torch.cosine_similarity(gradient, exact, dim=0, eps=_COSINE_EPS)
            cosines[f"backprop_cosine/{name}"] = cosine.nan_to_num().item()
    return {"backprop_cosine": min(cosines.values())} | cosines


def _scores_without_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """Return the test score with no steps, for a network that has a label and infers at test time."""
    network = experiment.network
    answers_in_one_pass = network.is_discriminative and not network.latent_priors
    if LABEL not in network.shapes or answers_in_one_pass:
        return {}
    without_steps = replace(experiment, config=experiment.config.with_values("inference", test_steps=0))
    scores = evaluate(without_steps, dataset, "test").metrics
    return {f"no_steps/{key}": scores[f"test/{key}"] for key in ("top1", "r2", "f1") if f"test/{key}" in scores}
