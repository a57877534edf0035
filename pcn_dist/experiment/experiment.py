"""A config made real: the data, the network, and what feeds one to the other."""

from dataclasses import dataclass
from functools import cached_property

import torch

from pcn_dist.config.settings import refuse
from pcn_dist.data.description import Description, Scaling
from pcn_dist.data.loader import Loader
from pcn_dist.experiment.config import Config
from pcn_dist.model.build import build_network, check_memory
from pcn_dist.model.network import Network
from pcn_dist.model.workspace import Precision
from pcn_dist.parallel.group import Group
from pcn_dist.rules.config import check_combination
from pcn_dist.rules.tasks import Tasks


@dataclass(frozen=True)
class Experiment:
    config: Config
    description: Description
    network: Network
    device: torch.device
    group: Group

    @property
    def precision(self) -> Precision:
        precision = self.config.train.precision
        return "fp32" if precision == "auto" else precision

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.description, self.config.data.normalize, self.device)

    @cached_property
    def tasks(self) -> Tasks:
        return Tasks(self.network, self.config.inference.for_testing(), self.precision)

    @cached_property
    def loader(self) -> Loader:
        config, network = self.config, self.network
        noisy = network.latents if config.inference.starts_from_noise(network) else []
        return Loader(
            config=config.data,
            scaling=self.scaling,
            group=self.group,
            batch_size=config.train.batch_size,
            seed=config.run.seed,
            noise_shapes={node: network.shapes[node] for node in noisy},
            noise_scale=config.inference.noise,
        )


def network_for(config: Config, description: Description, samples: int, memory: int) -> Network:
    """Refuses a network that does not suit the config or the data, or cannot train on `samples` in `memory`."""
    shape, classes = description.shape, len(description.classes)
    check_memory(config.model, shape, classes, samples, memory)
    network = build_network(config.model, shape, classes, config.run.seed)
    check_combination(network, config.inference, config.learning)
    refuse(
        bool(network.remembered) != description.sequences,
        "data.sequences and a model that remembers the frame before, as `temporal` does, need each other.",
    )
    refuse(not any(p.requires_grad for p in network.parameters()), "The model has no weights to learn.")
    return network
