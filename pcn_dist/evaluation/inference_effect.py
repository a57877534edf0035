"""How far a discriminative network's local update is from backprop's."""

from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.data.dataset import Split
from pcn_dist.experiment.experiment import Experiment
from pcn_dist.parallel.clock import Clock
from pcn_dist.rules.gradients import Gradients
from pcn_dist.rules.inference import backpropagate
from pcn_dist.rules.state import State
from pcn_dist.training.step import Step, clamps


@torch.no_grad()
def backprop_cosines(experiment: Experiment, train: Split) -> dict[str, float]:
    """The cosine between the two gradients on one training batch: of each prediction, and the lowest."""
    network, config = experiment.network, experiment.config
    if not network.is_discriminative or config.learning.rule == "backprop":
        return {}
    batch = next(experiment.loader.in_order(train.sample(config.train.batch_size)))
    eager = replace(experiment, config=config.with_values("train", compile=False))
    step, clamped = Step(eager, Clock()), clamps(network, batch)
    gradients = Gradients(network, experiment.group)

    def by_prediction(state: State, scale: float) -> dict[str, Tensor]:
        gradients.compute([state], scale)
        views = {name: views for name, views in gradients.views.items() if views}
        return {name: torch.cat([view.flatten() for view in own]).double() for name, own in views.items()}

    local = by_prediction(step.settle(clamped, batch.starts, step.beta(0)), 1 / step.beta(0))
    exact = by_prediction(backpropagate(State(network, clamped, experiment.precision)), 1)
    cosines = {name: torch.cosine_similarity(local[name], exact[name], 0, 1e-100).nan_to_num().item() for name in local}
    return {"backprop_cosine": min(cosines.values())} | {f"backprop_cosine/{n}": c for n, c in cosines.items()}
