"""Sample images for the report, from a network that generates."""

import torch
from torch import Tensor

from pcn_dist.data.dataset import Split
from pcn_dist.data.randomness import Purpose
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.training.experiment.experiment import Experiment

_SHOWN, _SAMPLED_ROWS = 10, 4


@torch.no_grad()
def sample_images(experiment: Experiment, test: Split) -> dict[str, Tensor]:
    """[rows, columns, channels, height, width] in the data's units, by name."""
    network, tasks, loader, scaling = (experiment.network, experiment.tasks, experiment.loader, experiment.scaling)
    if not experiment.description.is_image or not network.predicts_input:
        return {}
    chosen = test.sample(_SHOWN)
    inputs = loader.to_network(test.inputs[chosen.rows(torch.arange(len(chosen)).numpy())])
    noise = Noise(*loader.noise.for_testing(len(inputs)))
    if network.remembered:
        images = {"forecasts": torch.stack([inputs[0, 1:], tasks.forecast(inputs, noise)[0, :-1]])[:, :_SHOWN]}
    else:
        images = {"reconstructions": torch.stack([inputs, tasks.reconstruct(inputs, noise)])}
    if network.generates_from_label and experiment.description.targets == "classes":
        rows = _SAMPLED_ROWS if tasks.inference.temperature else 1
        labels = torch.arange(min(len(experiment.description.classes), _SHOWN), device=experiment.device).repeat(rows)
        noise = Noise(*loader.noise.draw(slice(0, len(labels)), Purpose.GENERATION))
        images["class_images"] = tasks.generate(label_values(network, labels), noise).unflatten(0, (rows, -1))
    shape = experiment.description.shape
    return {name: scaling.to_data(value.reshape(*value.shape[:2], *shape)) for name, value in images.items()}
