"""Makes sample images for the report, with a network that predicts its input."""

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data.dataset import Split
from pcn_dist.data.randomness import Purpose
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.training.experiment.experiment import Experiment

_MAX_COLUMNS = 10
_ROWS_WITH_NOISE = 4  # images of each class, if noise in inference makes them differ


@torch.no_grad()
def sample_images(experiment: Experiment, test: Split) -> dict[str, Tensor]:
    """Return grids of images by name, each [rows, columns, channels, height, width] in the data's units.

    `reconstructions` and `forecasts` have true images in their first row, and the network's in the second.
    `class_images` has a column for each class. A network that generates no images gives no grids.
    """
    network = experiment.network
    data = experiment.description
    if not data.is_image or not network.predicts_input:
        return {}
    chosen = test.sample(_MAX_COLUMNS)
    inputs = experiment.loader.to_network(test.inputs[chosen.rows(np.arange(len(chosen)))])
    noise = Noise(*experiment.loader.noise.for_testing(len(inputs)))

    grids = {}
    if network.remembered:  # the columns are the frames of the first sequence
        forecasts = experiment.tasks.forecast(inputs, noise)
        grids["forecasts"] = torch.stack([inputs[0, 1:], forecasts[0, :-1]])[:, :_MAX_COLUMNS]
    else:
        grids["reconstructions"] = torch.stack([inputs, experiment.tasks.reconstruct(inputs, noise)])
    if network.generates_from_label and data.targets == "classes":
        grids["class_images"] = _class_images(experiment)

    images = {}
    for name, grid in grids.items():
        rows, columns = grid.shape[:2]
        images[name] = experiment.scaling.to_data(grid.reshape(rows, columns, *data.shape))
    return images


def _class_images(experiment: Experiment) -> Tensor:
    """Return a grid of the inputs that the network generates from the labels of the first classes."""
    rows = _ROWS_WITH_NOISE if experiment.tasks.inference.temperature else 1
    columns = min(len(experiment.description.classes), _MAX_COLUMNS)
    labels = torch.arange(columns, device=experiment.device).repeat(rows)
    noise = Noise(*experiment.loader.noise.draw(slice(0, len(labels)), Purpose.GENERATION))
    generated = experiment.tasks.generate(label_values(experiment.network, labels), noise)
    return generated.unflatten(0, (rows, columns))
