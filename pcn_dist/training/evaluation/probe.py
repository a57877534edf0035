"""A linear probe: how much of the class a ridge regression can read from latents that never saw it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.data.dataset import Split
from pcn_dist.engine.tasks import Noise
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import widened
from pcn_dist.training.experiment.experiment import Experiment

_TRAINING_SAMPLES = 10_000
_MOST_FEATURES = 4096
_RIDGE = 1e-3  # of each feature's variance


class Probe:
    """Fitted by its normal equations, which are sums and so do not depend on the number of ranks."""

    def __init__(self, experiment: Experiment, train: Split) -> None:
        classes = torch.arange(len(experiment.description.classes), device=experiment.device)
        sums: Tensor | None = None
        for batch in experiment.loader.in_order(train.sample(_TRAINING_SAMPLES)):
            x = _features(experiment.tasks.perceive(batch.inputs, Noise(batch.initial, batch.keys)))
            x = x * (batch.labels >= 0)[:, None]  # an unlabelled sample has no say
            product = x.T @ torch.cat([x, batch.labels[:, None] == classes], dim=1)
            sums = product if sums is None else sums + product
        assert sums is not None
        gram, cross = experiment.group.sum(sums).split([len(sums), len(classes)], dim=1)
        scatter = gram.diagonal() - gram[-1].square() / gram[-1, -1].clamp_min(1)  # the last feature is the constant
        self.weights = torch.linalg.solve_ex(gram + torch.diag(_RIDGE * scatter + 1e-9), cross).result

    def scores(self, state: Settled) -> Tensor:
        return _features(state) @ self.weights


def _features(state: Settled) -> Tensor:
    x = widened(torch.cat([state.value(node).flatten(1) for node in state.network.latents], dim=1))
    if x.shape[1] > _MOST_FEATURES:
        x = F.adaptive_avg_pool1d(x[:, None], _MOST_FEATURES)[:, 0]
    return F.pad(x, (0, 1), value=1.0)
