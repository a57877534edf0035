"""What a stored run can be asked: to score, generate, reconstruct, complete and evaluate."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.api import language
from pcn_dist.api.stored_run import StoredRun, finite
from pcn_dist.data.randomness import Purpose
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.training.evaluation.scores import LABEL_FED_NOTE, evaluate

log = logging.getLogger(__name__)


def scores(run: StoredRun, inputs: Any) -> Tensor:
    experiment = run.experiment
    run.require(experiment.network.classifies, "does not classify")
    if experiment.description.targets == "tokens":
        return language.scores(run, inputs)
    return run.map(inputs, lambda x, noise: experiment.scaling.targets_to_data(experiment.tasks.classify(x, noise)))


@without_tf32()
def generate(run: StoredRun, classes: Sequence[str] | None, samples: int, seed: int) -> Tensor:
    experiment, network, inference = run.experiment, run.experiment.network, run.experiment.config.inference
    run.require(experiment.description.targets != "tokens", "continues a text: give generate a --prompt")
    is_free = (
        LABEL not in network.shapes and network.predicts_input and not network.remembered and inference.temperature
    )
    run.require(
        bool(is_free) or (network.generates_from_label and experiment.description.targets == "classes"),
        "does not generate from a label, as generative, hybrid and bidirectional ones do",
    )
    if samples < 1 or seed < 0:
        raise InputError("generate needs samples of 1 or more, and a seed of 0 or more.")
    if samples > 1 and not inference.temperature:
        log.warning("Without inference.temperature, the samples of a class are all its mean.")
    numbers = [0] if is_free else class_numbers(run, experiment.description.classes if classes is None else classes)
    noises = [experiment.loader.noise.draw(slice(0, samples), Purpose.GENERATION, seed, number) for number in numbers]
    initial = {node: torch.cat([own[node] for own, _ in noises]) for node in noises[0][0]} if noises else {}
    keys = [own for _, own in noises if own is not None]
    noise = Noise(initial, torch.cat(keys) if keys else None)
    if is_free:
        zeros = {node: next(network.parameters()).new_zeros(samples, *network.shapes[node]) for node in network.latents}
        generated = experiment.tasks.settle(noise._replace(initial=initial or zeros).clamps({})).predicted(INPUT)
    else:
        labels = torch.tensor(numbers, dtype=torch.int64, device=experiment.device).repeat_interleave(samples)
        generated = experiment.tasks.generate(label_values(network, labels), noise)
    return experiment.scaling.to_data(finite(generated).reshape(-1, *experiment.description.shape)).cpu()


def reconstruct(run: StoredRun, inputs: Any) -> Tensor:
    network, tasks = run.experiment.network, run.experiment.tasks
    run.require(network.predicts_input, "never predicts its input")
    task = tasks.forecast if network.remembered else tasks.reconstruct
    return run.map(inputs, lambda x, noise: run.to_data(task(x, noise)))


def complete(run: StoredRun, inputs: Any, hidden: Any) -> Tensor:
    experiment, shape = run.experiment, run.experiment.description.shape
    run.require(experiment.network.predicts_input and not experiment.network.remembered, "cannot complete an input")
    try:
        known = ~torch.as_tensor(hidden, device=experiment.device).bool().expand(shape)
    except RuntimeError as error:
        raise InputError(f"The mask has the shape {list(np.shape(hidden))}, but a sample has {list(shape)}.") from error
    known = known.reshape(experiment.network.shapes[INPUT])
    return run.map(inputs, lambda x, noise: run.to_data(experiment.tasks.complete(x, known.expand_as(x), noise)))


@without_tf32()
def test_scores(run: StoredRun) -> dict[str, Any]:
    metrics: dict[str, Any] = evaluate(run.experiment, run.dataset(), "test").metrics
    finite(torch.tensor(list(metrics.values()), dtype=torch.float64))
    return metrics | ({"note": LABEL_FED_NOTE} if "test/label_fed_top1" in metrics else {})


def class_numbers(run: StoredRun, names: Sequence[str]) -> list[int]:
    numbers = {name: number for number, name in enumerate(run.experiment.description.classes)}
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in numbers:
            raise InputError(f"The run has no class {name}. {suggest(str(name), numbers)}")
    return [numbers[name] for name in names]
