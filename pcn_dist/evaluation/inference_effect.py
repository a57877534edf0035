"""What inference contributes: how far it settles, how its update differs from backprop's, and what it adds at test."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.evaluation.scores import evaluate
from pcn_dist.experiment.experiment import Experiment, nudge_of
from pcn_dist.model.network import LABEL
from pcn_dist.rules import learning, settling
from pcn_dist.rules.circuit import Circuit, plain_circuit
from pcn_dist.rules.error_descent import backpropagate
from pcn_dist.rules.planning import plan_for
from pcn_dist.rules.running import Runner
from pcn_dist.rules.settled import residual_of
from pcn_dist.rules.settling import Notes
from pcn_dist.rules.start import begin
from pcn_dist.rules.state import Clamps, State
from pcn_dist.rules.tasks import Tasks


@torch.no_grad()
def describe_inference(experiment: Experiment, dataset: Dataset) -> dict[str, float]:
    """On one training batch, at the final weights."""
    network, config, notes = experiment.network, experiment.config, Notes(residual=True)
    if config.learning.rule == "backprop":
        return {"inference_residual": 1.0}
    clamps = experiment.clamps(next(experiment.loader.in_order(dataset.train.sample(config.train.batch_size))))
    if network.remembered:
        frames = Tasks(network, config.inference, experiment.precision).settle_frames(clamps, notes)
        return _residual(experiment, [frame.trace.squared_gradients for frame in frames])
    nudge = nudge_of(config.learning, config.run.seed, 0)
    plan = plan_for(network, config.inference, experiment.precision, clamps, notes)
    state, trace = settling.settle(Runner(), plan, clamps, nudge)
    found = _residual(experiment, [trace.squared_gradients])
    if network.is_discriminative:
        found |= _backprop_cosines(experiment, plan.circuit, state, clamps, nudge)
    return found | _without_inference(experiment, dataset)


def _residual(experiment: Experiment, squared_gradients: Iterable[Tensor | None]) -> dict[str, float]:
    total = experiment.group.sum(torch.stack([pair for pair in squared_gradients if pair is not None]).sum(0))
    return {"inference_residual": residual_of(total).nan_to_num(1e38, 1e38).item()}


def _backprop_cosines(
    experiment: Experiment, circuit: Circuit, state: State, clamps: Clamps, nudge: float | None
) -> dict[str, float]:
    """The cosine between the two gradients: of each prediction, and the lowest."""
    network, group = experiment.network, experiment.group
    plain = plain_circuit(network, circuit.config, experiment.precision, clamps.fixed, ())
    exact = backpropagate(plain, begin(plain, clamps._replace(starts={})))
    sides = (learning.gradients(circuit, [state], nudge or 1.0), learning.gradients(plain, [exact], 1.0))
    both = {
        w: group.sum(torch.stack(pair).flatten(1).double())
        for w, *pair in zip(network.learned_weights(), *sides, strict=True)
    }
    cosines = {}
    for name, prediction in network.predictions.items():
        if own := [both[weight] for weight in prediction.learned_parameters() if weight in both]:
            local, backprop = torch.cat(own, dim=1)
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
