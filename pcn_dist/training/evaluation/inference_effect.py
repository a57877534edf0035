"""What inference contributes: how far it settles, how its update differs from backprop's, and what it adds at test."""

from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import LABEL
from pcn_dist.inference.stats import add_stats, residual_of
from pcn_dist.network.rules.settled import Settled, total_stats
from pcn_dist.training.evaluation.scores import evaluate
from pcn_dist.training.experiment.experiment import Experiment


@torch.no_grad()
def describe_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """On one training batch, at the final weights."""
    network, config = experiment.network, experiment.config
    if config.learning.rule == "backprop":
        return {"inference_residual": 1.0}
    tasks = Tasks(network, config.inference, experiment.precision, config.learning)
    exact = replace(tasks, learning=LearningConfig(rule="backprop"))
    stats, pairs = None, dict[Tensor, Tensor]()
    for batch in experiment.loader.in_order(dataset.train.sample(config.train.batch_size)):
        part = experiment.clamps(replace(batch, index=0))
        if part.seed is not None:  # by its place in the whole batch, as in training
            part = part._replace(seed=part.seed + batch.index * experiment.loader.size_in_order)
        frames = list(tasks.settle_frames(part, residual=True))
        stats = add_stats(stats, total_stats(frames))
        if network.is_discriminative:
            _add_gradients(pairs, frames[0], exact.settle(part._replace(initial={}, nudge=None)))
    assert stats is not None and stats.squared_gradients is not None
    residual = residual_of(experiment.group.sum(stats.squared_gradients)).nan_to_num(1e38, 1e38).item()
    found = {"inference_residual": residual} | (_backprop_cosines(experiment, pairs) if pairs else {})
    return found | ({} if network.remembered else _without_inference(experiment, dataset))


def _add_gradients(pairs: dict[Tensor, Tensor], local: Settled, exact: Settled) -> None:
    for weight, *pair in zip(local.network.learned_weights(), local.gradients(1.0), exact.gradients(1.0), strict=True):
        pairs[weight] = torch.stack(pair).flatten(1) + pairs.get(weight, 0)


def _backprop_cosines(experiment: Experiment, pairs: dict[Tensor, Tensor]) -> dict[str, float]:
    """The cosine between the two gradients: of each prediction, and the lowest."""
    summed, cosines = {weight: experiment.group.sum(pair) for weight, pair in pairs.items()}, {}
    for name, weights in experiment.network.weights_by_prediction().items():
        if own := [summed[weight] for weight in weights if weight in summed]:
            local, backprop = torch.cat(own, dim=1).cpu().double()
            cosines[name] = torch.cosine_similarity(local, backprop, 0, 1e-100).nan_to_num().item()
    return {"backprop_cosine": min(cosines.values())} | {f"backprop_cosine/{n}": c for n, c in cosines.items()}


def _without_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """The test score with no steps, for a network that infers at test time."""
    network = experiment.network
    if LABEL not in network.shapes or (network.is_discriminative and not network.latent_priors):
        return {}
    idle = replace(experiment, config=experiment.config.with_values("inference", test_steps=0))
    scores = evaluate(idle, dataset, "test").metrics
    return {f"no_steps/{key}": scores[f"test/{key}"] for key in ("top1", "r2", "f1") if f"test/{key}" in scores}
