"""A stored run, opened for use: its network with the latest weights, and the way from inputs to it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pcn_dist.config.settings import refuse
from pcn_dist.data.cache import prepare
from pcn_dist.data.dataset import Dataset, open_dataset
from pcn_dist.experiment.config_files import read_config
from pcn_dist.experiment.experiment import Experiment, network_for
from pcn_dist.model.paper import assign_weights
from pcn_dist.parallel.group import Group
from pcn_dist.parallel.hardware import memory_of_rank
from pcn_dist.rules.link import Nodes
from pcn_dist.runs.folder import RunFolder
from pcn_dist.use.new_inputs import NewInputs, read_new_inputs


@dataclass(frozen=True)
class StoredRun:
    folder: RunFolder
    experiment: Experiment

    def dataset(self) -> Dataset:
        config, trained_on = self.experiment.config.data, self.experiment.description
        dataset = open_dataset(prepare(config), config)
        for trait in ("shape", "classes"):
            found, wanted = getattr(dataset.description, trait), getattr(trained_on, trait)
            refuse(found != wanted, f"{config.source} has the {trait} {list(found)}, but the run has {list(wanted)}.")
        return dataset

    def read(self, inputs: Any) -> NewInputs:
        if isinstance(inputs, NewInputs):
            return inputs
        return read_new_inputs(inputs, self.experiment.description, self.experiment.config.data.layout)

    def map(self, inputs: Any, task: Callable[[Tensor, Nodes], Tensor]) -> Tensor:
        """`task` on the preprocessed inputs and their starting noise, a batch at a time."""
        given, loader, results = self.read(inputs), self.experiment.loader, []
        for first in range(0, len(given), loader.batch_size):
            rows = slice(first, min(first + loader.batch_size, len(given)))
            batch = loader.scaling.to_network(loader.send(given.read(rows)))
            results.append(finite(task(batch, loader.test_noise(rows))).cpu())
        return torch.cat(results)

    def require(self, ability: bool, lack: str) -> None:
        refuse(not ability, f"The {self.experiment.config.model.kind} model in {self.folder.path} {lack}.")


def open_run(run_dir: str | os.PathLike[str], overrides: Sequence[str] = ()) -> StoredRun:
    folder = RunFolder.existing(run_dir)
    config = read_config(folder.config, overrides)
    weights, description = folder.read_model()
    device = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else torch.device("cpu")
    network = network_for(config, description, 1, memory_of_rank(device, 1))
    assign_weights(network, weights, str(folder.path))
    return StoredRun(folder, Experiment(config, description, network.to(device), device, Group()))


def finite(result: Tensor) -> Tensor:
    refuse(not result.isfinite().all(), "Inference diverged. Lower inference.rate.")
    return result
