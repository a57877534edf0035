"""A stored run, opened for use: its network with the latest weights, and the way from inputs to it."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pcn_dist.api.new_inputs import NewInputs, read_new_inputs
from pcn_dist.data.config import CALLERS
from pcn_dist.data.dataset import Dataset
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.distributed.devices import device_for_use, without_tf32
from pcn_dist.distributed.hardware import memory_of_rank
from pcn_dist.engine.tasks import Noise
from pcn_dist.errors import InputError
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.progress import with_progress
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config_files import read_config
from pcn_dist.training.experiment.experiment import Experiment, dataset_for, layout_of, network_for


@dataclass(frozen=True)
class StoredRun:
    folder: RunFolder
    experiment: Experiment
    data: Any = None  # a Python caller's own

    def dataset(self) -> Dataset:
        config, trained_on = self.experiment.config, self.experiment.description
        dataset = dataset_for(config, self.data, trained_on, self.experiment.network)
        for trait in ("shape", "classes", "columns"):
            found, wanted = getattr(dataset.description, trait), getattr(trained_on, trait)
            is_used = trait != "columns" or (found and wanted)
            if is_used and found != wanted:
                raise InputError(f"{config.data.source} has the {trait} {list(found)}, but the run has {list(wanted)}.")
        return dataset

    def read(self, inputs: Any) -> NewInputs:
        if isinstance(inputs, NewInputs):
            return inputs
        return read_new_inputs(inputs, self.experiment.description, self.experiment.config.data)

    def to_network(self, inputs: NewInputs, rows: slice) -> Tensor:
        return self.experiment.loader.to_network(inputs.read(rows))

    def to_data(self, values: Tensor) -> Tensor:
        data = self.experiment.description
        return self.experiment.scaling.to_data(values.reshape(*values.shape[: 1 + data.sequences], *data.shape))

    @without_tf32()
    def map(self, inputs: Any, task: Callable[[Tensor, Noise], Tensor]) -> Tensor:
        """`task` on the preprocessed inputs and their noise, a batch at a time."""
        given, loader = self.read(inputs), self.experiment.loader
        parts = [
            slice(first, min(first + loader.size_in_order, len(given)))
            for first in range(0, len(given), loader.size_in_order)
        ]
        sizes = [rows.stop - rows.start for rows in parts]
        results = (
            task(self.to_network(given, r), Noise(*loader.noise.for_testing(n)))
            for r, n in zip(parts, sizes, strict=True)
        )
        return torch.cat([finite(result).cpu() for result in with_progress(results, sizes, "Inferring")])

    def require(self, ability: bool, lack: str) -> None:
        if not ability:
            raise InputError(f"The {self.experiment.config.model.kind} model in {self.folder.path} {lack}.")


def open_run(
    run_dir: str | os.PathLike[str],
    overrides: Sequence[str] = (),
    *,
    data: Any = None,
    network: Network | None = None,
    checkpoint: str | None = None,
    device: torch.device | None = None,
) -> StoredRun:
    folder = RunFolder.existing(run_dir)
    config, model = read_config(folder.config, overrides), folder.read_model(checkpoint)
    if network is not None and config.model.kind != CALLERS:
        raise InputError(f"The run in {folder.path} builds its own network, and takes no other.")
    device = device or device_for_use(config.train.device)
    network = network_for(config, model.description, 1, memory_of_rank(device, 1), network)
    if _frozen_aside(layout_of(config, network)) != _frozen_aside(model.layout):
        raise InputError(f"The run in {folder.path} was trained with another network.\n{model.layout}")
    assign_weights(network, model.weights, str(folder.path))
    return StoredRun(folder, Experiment(config, model.description, network.to(device), device, Communicator()), data)


def finite(result: Tensor) -> Tensor:
    if not result.isfinite().all():
        raise InputError("Inference diverged. Lower inference.rate.")
    return result


def _frozen_aside(layout: str | None) -> list[str]:
    """Which weights learn makes no difference to what they compute."""
    return [word for word in re.findall(r"[^\s,]+", layout or "") if word not in ("partly", "frozen")]
