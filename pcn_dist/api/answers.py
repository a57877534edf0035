"""What a stored run can be asked: to score, generate, reconstruct, complete and evaluate.

`TrainedModel` and the command line share these. They take and return values in the data's own units.

The network's *nodes* are the input, the label and the hidden activities, or *latents*. Inference lets those that are
not held fixed *settle*. A recurrent network lists in `remembered` the nodes that it carries from frame to frame.
"""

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
from pcn_dist.training.experiment.experiment import Experiment

log = logging.getLogger(__name__)


def scores(run: StoredRun, inputs: Any) -> Tensor:
    """Return the label node's values for each input, with no label fed."""
    experiment = run.experiment
    run.require(experiment.network.classifies, "does not classify")
    if experiment.description.targets == "tokens":
        return language.scores(run, inputs)

    def score(batch: Tensor, noise: Noise) -> Tensor:
        return experiment.scaling.targets_to_data(experiment.tasks.classify(batch, noise))

    return run.map(inputs, score)


@without_tf32()
def generate(run: StoredRun, classes: Sequence[str] | None, samples: int, seed: int) -> Tensor:
    """Return `samples` generated inputs for each of the classes, or just that many from a network with no label."""
    experiment = run.experiment
    network = experiment.network
    description = experiment.description
    has_temperature = bool(experiment.config.inference.temperature)

    run.require(description.targets != "tokens", "continues a text: give generate a --prompt")
    models_input_alone = LABEL not in network.shapes and network.predicts_input and not network.remembered
    is_unconditional = models_input_alone and has_temperature
    is_conditional = network.generates_from_label and description.targets == "classes"
    run.require(
        is_unconditional or is_conditional,
        "does not generate from a label, as generative, hybrid and bidirectional ones do",
    )
    if samples < 1 or seed < 0:
        raise InputError("generate needs samples of 1 or more, and a seed of 0 or more.")
    if samples > 1 and not has_temperature:
        log.warning("Without inference.temperature, the samples of a class are all its mean.")

    if is_unconditional:
        generated = _generate_without_label(experiment, samples, seed)
    else:
        numbers = class_numbers(run, description.classes if classes is None else classes)
        generated = _generate_classes(experiment, numbers, samples, seed)
    return experiment.scaling.to_data(finite(generated).reshape(-1, *description.shape)).cpu()


def reconstruct(run: StoredRun, inputs: Any) -> Tensor:
    """Return what the settled latents predict of each input, or for a sequence of the frame after each frame."""
    network = run.experiment.network
    tasks = run.experiment.tasks
    run.require(network.predicts_input, "never predicts its input")
    task = tasks.forecast if network.remembered else tasks.reconstruct
    return run.map(inputs, lambda batch, noise: run.to_data(task(batch, noise)))


def complete(run: StoredRun, inputs: Any, hidden: Any) -> Tensor:
    """Return the inputs, filled in where the mask `hidden`, which broadcasts to one sample, is true."""
    experiment = run.experiment
    network = experiment.network
    shape = experiment.description.shape
    run.require(network.predicts_input and not network.remembered, "cannot complete an input")
    try:
        is_hidden = torch.as_tensor(hidden, device=experiment.device).bool().expand(shape)
    except RuntimeError as error:
        raise InputError(f"The mask has the shape {list(np.shape(hidden))}, but a sample has {list(shape)}.") from error
    known = ~is_hidden.reshape(network.shapes[INPUT])

    def fill_in(batch: Tensor, noise: Noise) -> Tensor:
        return run.to_data(experiment.tasks.complete(batch, known.expand_as(batch), noise))

    return run.map(inputs, fill_in)


@without_tf32()
def test_scores(run: StoredRun) -> dict[str, Any]:
    """Return the scores on the test split, with a note beside any that was measured with the label fed."""
    metrics: dict[str, Any] = evaluate(run.experiment, run.dataset(), "test").metrics
    finite(torch.tensor(list(metrics.values()), dtype=torch.float64))
    if "test/label_fed_top1" in metrics:
        return {**metrics, "note": LABEL_FED_NOTE}
    return metrics


def class_numbers(run: StoredRun, names: Sequence[str]) -> list[int]:
    """Return the number of each of these classes. A single name may stand for a list of one."""
    numbers = {name: number for number, name in enumerate(run.experiment.description.classes)}
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in numbers:
            raise InputError(f"The run has no class {name}. {suggest(str(name), numbers)}")
    return [numbers[name] for name in names]


def _generate_classes(experiment: Experiment, numbers: list[int], samples: int, seed: int) -> Tensor:
    """Hold the label at each of these class numbers, and return `samples` generated inputs for each."""
    noise = _generation_noise(experiment, numbers, samples, seed)
    labels = torch.tensor(numbers, dtype=torch.int64, device=experiment.device).repeat_interleave(samples)
    return experiment.tasks.generate(label_values(experiment.network, labels), noise)


def _generate_without_label(experiment: Experiment, samples: int, seed: int) -> Tensor:
    """Clamp nothing, and let the noise of `inference.temperature` sample the latents."""
    network = experiment.network
    noise = _generation_noise(experiment, [0], samples, seed)
    if not noise.initial:  # some tensor must tell the number of samples
        weight = next(network.parameters())
        zeros = {node: weight.new_zeros(samples, *network.shapes[node]) for node in network.latents}
        noise = noise._replace(initial=zeros)
    return experiment.tasks.settle(noise.clamps({})).predicted(INPUT)


def _generation_noise(experiment: Experiment, numbers: list[int], samples: int, seed: int) -> Noise:
    """Draw the noise of each class from its own stream, so that its samples do not depend on the other classes."""
    initial_parts: dict[str, list[Tensor]] = {}
    key_parts = []
    for number in numbers:
        initial, keys = experiment.loader.noise.draw(slice(0, samples), Purpose.GENERATION, seed, number)
        for node, values in initial.items():
            initial_parts.setdefault(node, []).append(values)
        if keys is not None:
            key_parts.append(keys)
    return Noise(
        initial={node: torch.cat(parts) for node, parts in initial_parts.items()},
        keys=torch.cat(key_parts) if key_parts else None,
    )
