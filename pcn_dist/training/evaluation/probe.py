"""A linear probe, which scores a network that trains without labels.

It fits a ridge regression from the settled latents to the class, and so measures how much of the class can be read from
latents that never saw it.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.data.dataset import Split
from pcn_dist.data.description import Description
from pcn_dist.engine.tasks import Noise
from pcn_dist.inference.nodes import LABEL
from pcn_dist.network.network import Network
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import widened
from pcn_dist.training.experiment.experiment import Experiment

_TRAINING_SAMPLES = 10_000
_MAX_FEATURES = 4096
_RIDGE = 1e-3  # as a share of each feature's variance
_MIN_RIDGE = 1e-9  # for a feature that never varies


def needs_probe(network: Network, data: Description) -> bool:
    """Whether the data has classes, and the network has latents to read them from but no label of its own."""
    has_classes = data.targets == "classes" and len(data.classes) > 1
    return has_classes and bool(network.latents) and LABEL not in network.shapes and not network.remembered


class Probe:
    """A ridge regression from latents to one-hot classes, fitted on a sample of `train` when it is created.

    It is solved by its normal equations, which are sums and so do not depend on the number of ranks.
    """

    def __init__(self, experiment: Experiment, train: Split) -> None:
        gram, cross = _normal_equations(experiment, train)
        # The last feature is the constant 1, so the last row holds each feature's sum, and then the count.
        feature_sums = gram[-1]
        count = gram[-1, -1].clamp_min(1)
        squared_deviations = gram.diagonal() - feature_sums.square() / count
        ridge = torch.diag(_RIDGE * squared_deviations + _MIN_RIDGE)
        self.weights = torch.linalg.solve_ex(gram + ridge, cross).result

    def scores(self, settled: Settled) -> Tensor:
        """Return the class scores of a settled batch, as [samples, classes]."""
        return _features(settled) @ self.weights


def _normal_equations(experiment: Experiment, train: Split) -> tuple[Tensor, Tensor]:
    """Return XᵀX and XᵀY over all ranks, where X holds the features and Y the one-hot classes."""
    classes = torch.arange(len(experiment.description.classes), device=experiment.device)
    sums: Tensor | None = None  # the two side by side, so that one product and one collective serve both
    for batch in experiment.loader.in_order(train.sample(_TRAINING_SAMPLES)):
        features = _features(experiment.tasks.perceive(batch.inputs, Noise(batch.initial, batch.keys)))
        is_labelled = batch.labels >= 0
        features = features * is_labelled[:, None]
        one_hot = batch.labels[:, None] == classes
        product = features.T @ torch.cat([features, one_hot], dim=1)
        sums = product if sums is None else sums + product
    assert sums is not None
    gram, cross = experiment.group.sum(sums).split([len(sums), len(classes)], dim=1)
    return gram, cross


def _features(settled: Settled) -> Tensor:
    """Return all of each sample's latents in one row, pooled if they are many, and followed by a constant 1."""
    latents = [settled.value(node).flatten(1) for node in settled.network.latents]
    features = widened(torch.cat(latents, dim=1))
    if features.shape[1] > _MAX_FEATURES:
        features = F.adaptive_avg_pool1d(features[:, None], _MAX_FEATURES)[:, 0]
    return F.pad(features, (0, 1), value=1.0)
