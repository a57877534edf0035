"""Opens a run's folder for use: rebuilds its network, loads the weights, and prepares new inputs as it was trained to.

`TrainedModel` and the command line both ask their questions of a `StoredRun`.

A *run* is one training, with its config and checkpoints. Its *experiment* holds the network, the config, and the
`Description` of the training data, such as their shape and classes.
"""

import logging
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pcn_dist.api.new_inputs import NewInputs, read_new_inputs
from pcn_dist.data.config import CALLERS
from pcn_dist.data.dataset import Dataset, with_stated_statistics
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
from pcn_dist.training.pretrained.lora import widen_base
from pcn_dist.training.pretrained.stored_copy import with_stored_tokenizer
from pcn_dist.training.pretrained.text_inputs import check_tokens_are_known

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredRun:
    """A run's folder, and its experiment with the trained weights in place."""

    folder: RunFolder
    experiment: Experiment
    data: Any = None  # what a Python caller gave in place of `data.source`

    def dataset(self) -> Dataset:
        """Open the run's data, and check that it still has the form that the run was trained on.

        Another text than the run's is all test data, unless it has a test split of its own.
        """
        config = self.experiment.config
        trained_on = self.experiment.description
        is_own_source = (
            Path(config.data.source).resolve() == Path(read_config(self.folder.config).data.source).resolve()
        )
        network = self.experiment.network
        dataset = dataset_for(config, self.data, trained_on, network, scores_unseen_text=not is_own_source)
        if trained_on.token_names and is_own_source and dataset.description.fingerprint != trained_on.fingerprint:
            log.warning(f"{config.data.source} has changed since the run began, so its test split is another too.")

        traits = ["shape", "classes"]
        if dataset.description.columns and trained_on.columns:
            traits.append("columns")
        for trait in traits:
            actual = getattr(dataset.description, trait)
            wanted = getattr(trained_on, trait)
            if actual != wanted:
                raise InputError(
                    f"{config.data.source} has the {trait} {list(actual)}, but the run has {list(wanted)}."
                )
        if trained_on.token_names:
            check_tokens_are_known(network, dataset.description, dataset.description.greatest_token)
        if trained_on.transform and dataset.description.transform != trained_on.transform:
            log.warning(f"The run's test images had the transform {trained_on.transform}, but these do not get it.")
        return dataset

    def read(self, inputs: Any) -> NewInputs:
        """Open a path, an array, a table, an image or a list of them as inputs for this run."""
        if isinstance(inputs, NewInputs):
            return inputs
        return read_new_inputs(inputs, self.experiment.description, self.experiment.config.data, self.data)

    def to_network(self, inputs: NewInputs, rows: slice) -> Tensor:
        """Return some rows of the inputs, preprocessed and on the network's device."""
        return self.experiment.loader.to_network(inputs.read(rows))

    def to_data(self, values: Tensor) -> Tensor:
        """Undo `to_network`: return values of the input node in the data's own shape and units."""
        description = self.experiment.description
        leading_axes = 2 if description.sequences else 1
        return self.experiment.scaling.to_data(values.reshape(*values.shape[:leading_axes], *description.shape))

    @without_tf32()
    def map(self, inputs: Any, task: Callable[[Tensor, Noise], Tensor]) -> Tensor:
        """Call `task` on the preprocessed inputs and their noise, batch by batch, and join its results on the CPU.

        The noise is all that is random in inference. Every sample gets the same, so no result depends on the batching.
        """
        inputs = self.read(inputs)
        loader = self.experiment.loader
        batch_size = loader.size_in_order
        batches = [slice(first, min(first + batch_size, len(inputs))) for first in range(0, len(inputs), batch_size)]
        sizes = [rows.stop - rows.start for rows in batches]

        def run_batch(rows: slice) -> Tensor:
            return task(self.to_network(inputs, rows), Noise(*loader.noise.for_testing(rows.stop - rows.start)))

        results = with_progress((run_batch(rows) for rows in batches), sizes, "Inferring")
        return torch.cat([finite(result).cpu() for result in results])

    def require(self, ability: bool, lack: str) -> None:
        """Raise an `InputError` unless `ability` holds. `lack` ends its sentence, as "does not classify" would."""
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
    """Open the run in a folder. The arguments are those of `pcn_dist.load`. Unset, `device` follows the config."""
    folder = RunFolder.existing(run_dir)
    config = with_stored_tokenizer(read_config(folder.config, overrides))
    model = folder.read_model(checkpoint)
    # A run has the kind `CALLERS` if its network was passed from Python, and so cannot be built from its config.
    if network is not None and config.model.kind != CALLERS:
        raise InputError(f"The run in {folder.path} builds its own network, and takes no other.")

    device = device or device_for_use(config.train.device)
    memory = memory_of_rank(device, 1)  # this process is the only rank
    network = network_for(config, model.description, samples=1, memory=memory, given=network)
    if _layout_words(layout_of(config, network)) != _layout_words(model.layout):
        raise InputError(f"The run in {folder.path} was trained with another network.\n{model.layout}")
    assign_weights(network, model.weights, str(folder.path))

    description = with_stated_statistics(model.description, config.data)
    experiment = Experiment(config, description, network, device, Communicator())
    widen_base(network, experiment.precision)
    network.to(device)
    return StoredRun(folder, experiment, data)


def finite(result: Tensor) -> Tensor:
    """Return a result of inference, or raise an `InputError` if any of it is not finite."""
    if not result.isfinite().all():
        raise InputError("Inference diverged. Lower inference.rate.")
    return result


def _layout_words(layout: str | None) -> list[str]:
    """Return the words of a network's printed table, less those that say what is frozen, which changes no result."""
    words = re.findall(r"[^\s,]+", layout or "")
    return [word for word in words if word not in ("partly", "frozen")]
