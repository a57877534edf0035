"""Sample images for the report, from a network that generates."""

import torch
from torch import Tensor

from pcn_dist.data.dataset import Split
from pcn_dist.experiment.experiment import Experiment
from pcn_dist.training.step import one_hot

_SHOWN = 10


@torch.no_grad()
def sample_images(experiment: Experiment, test: Split) -> dict[str, Tensor]:
    """[rows, columns, channels, height, width] in the data's units, by name."""
    network, tasks, loader, scaling = (experiment.network, experiment.tasks, experiment.loader, experiment.scaling)
    if not experiment.description.is_image or not network.predicts_input:
        return {}
    chosen = test.sample(_SHOWN)
    inputs = scaling.to_network(loader.send(test.inputs[chosen.rows(torch.arange(len(chosen)).numpy())]))
    starts = loader.test_noise(slice(0, len(inputs)))
    if network.remembered:
        images = {"forecasts": torch.stack([inputs[0, 1:], tasks.forecast(inputs, starts)[0, :-1]])[:, :_SHOWN]}
    else:
        images = {"reconstructions": torch.stack([inputs, tasks.reconstruct(inputs, starts)])}
    if network.generates_from_label:
        labels = torch.arange(min(len(experiment.description.classes), _SHOWN), device=experiment.device)
        starts = loader.test_noise(slice(0, len(labels)))
        images["class_images"] = tasks.generate(one_hot(network, labels), starts)[None]
    return {name: scaling.to_data(value) for name, value in images.items()}
