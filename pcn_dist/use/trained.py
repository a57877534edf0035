"""A trained run, ready for use."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.config.settings import refuse
from pcn_dist.data.cache import prepare
from pcn_dist.data.dataset import Dataset, open_dataset
from pcn_dist.errors import InputError, suggest
from pcn_dist.model.network import LABEL, Network
from pcn_dist.model.paper import assign_weights
from pcn_dist.parallel.hardware import memory_of_rank
from pcn_dist.rules.group import Group
from pcn_dist.rules.link import Nodes
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.evaluation import LABEL_FED_NOTE, evaluate
from pcn_dist.training.experiment import Experiment, network_for
from pcn_dist.training.reading import read_config
from pcn_dist.training.step import one_hot
from pcn_dist.use.given import Given, read_given


def load(run_dir: str | os.PathLike[str], overrides: Sequence[str] = ()) -> "TrainedModel":
    """Open a run, on a GPU if there is one. `overrides` are `key=value` strings, as on the command line."""
    folder = RunFolder.existing(run_dir)
    config = read_config(folder.config, overrides)
    weights, description = folder.read_model()
    device = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else torch.device("cpu")
    network = network_for(config, description, 1, memory_of_rank(device, 1))
    assign_weights(network, weights, str(folder.path))
    return TrainedModel(folder, Experiment(config, description, network.to(device), device, Group()))


@dataclass(frozen=True)
class TrainedModel:
    """Inputs are a path, an array, a tensor, an image, or a list of them; one sample or many.

    They get the run's own preprocessing. Images come back channels first, with pixels in 0..1.
    """

    _folder: RunFolder
    _experiment: Experiment

    @property
    def classes(self) -> list[str]:
        return list(self._experiment.description.classes)

    @property
    def network(self) -> Network:
        return self._experiment.network

    def predict(self, inputs: Any) -> Tensor:
        """The class of each input, as its number in `classes`."""
        return self.scores(inputs).argmax(1)

    def scores(self, inputs: Any) -> Tensor:
        """[inputs, classes]: probabilities under a softmax error, else the label node's values."""
        self._require(LABEL in self.network.shapes and not self.network.remembered, "does not classify")
        return self._map(inputs, self._experiment.tasks.classify)

    def generate(self, classes: Sequence[str] | None = None) -> Tensor:
        """An input for each of these class names, or for every class."""
        self._require(
            self.network.generates_from_label and not self.network.remembered,
            "does not generate from a label, as generative, hybrid and bidirectional ones do",
        )
        names = self.classes if classes is None else [classes] if isinstance(classes, str) else list(classes)
        for name in names:
            refuse(name not in self.classes, f"The run has no class {name}. {suggest(str(name), self.classes)}")
        experiment = self._experiment
        labels = one_hot(self.network, torch.tensor([self.classes.index(n) for n in names], device=experiment.device))
        generated = experiment.tasks.generate(labels, experiment.loader.test_noise(slice(0, len(names))))
        return experiment.scaling.to_data(generated).cpu()

    def reconstruct(self, inputs: Any) -> Tensor:
        """What the settled latents predict of each input. For a sequence: of the frame after each frame."""
        self._require(self.network.predicts_input, "never predicts its input")
        tasks, to_data = self._experiment.tasks, self._experiment.scaling.to_data
        task = tasks.forecast if self.network.remembered else tasks.reconstruct
        return self._map(inputs, lambda x, starts: to_data(task(x, starts)))

    def complete(self, inputs: Any, hidden: Any) -> Tensor:
        """The inputs, filled in where the boolean mask `hidden` is true. It broadcasts to one sample."""
        self._require(self.network.predicts_input and not self.network.remembered, "cannot complete an input")
        experiment, shape = self._experiment, self._experiment.description.shape
        try:
            known = ~torch.as_tensor(hidden, device=experiment.device).bool().expand(shape)
        except RuntimeError as error:
            raise InputError(
                f"The mask has the shape {list(np.shape(hidden))}, but a sample has {list(shape)}."
            ) from error
        return self._map(
            inputs,
            lambda x, starts: experiment.scaling.to_data(experiment.tasks.complete(x, known.expand_as(x), starts)),
        )

    def evaluate(self) -> dict[str, Any]:
        """The scores on the test split of `data.source`, under the keys of `summary.json`."""
        metrics: dict[str, Any] = evaluate(self._experiment, self._dataset(), "test").metrics
        refuse(not np.isfinite(sum(metrics.values())), "Inference diverged. Lower inference.rate.")
        return metrics | ({"note": LABEL_FED_NOTE} if "test/label_fed_top1" in metrics else {})

    def _dataset(self) -> Dataset:
        config, trained_on = self._experiment.config.data, self._experiment.description
        dataset = open_dataset(prepare(config), config)
        for trait in ("shape", "classes"):
            found, wanted = getattr(dataset.description, trait), getattr(trained_on, trait)
            refuse(found != wanted, f"{config.source} has the {trait} {list(found)}, but the run has {list(wanted)}.")
        return dataset

    def _given(self, inputs: Any) -> Given:
        if isinstance(inputs, Given):
            return inputs
        return read_given(inputs, self._experiment.description, self._experiment.config.data.layout)

    def _batches(self, inputs: Any) -> Iterator[tuple[Tensor, Nodes]]:
        given, loader = self._given(inputs), self._experiment.loader
        for first in range(0, len(given), loader.batch_size):
            rows = slice(first, min(first + loader.batch_size, len(given)))
            yield loader.scaling.to_network(loader.send(given.read(rows))), loader.test_noise(rows)

    def _map(self, inputs: Any, task: Callable[[Tensor, Nodes], Tensor]) -> Tensor:
        results = torch.cat([task(x, starts).cpu() for x, starts in self._batches(inputs)])
        refuse(not results.isfinite().all(), "Inference diverged on these inputs. Lower inference.rate.")
        return results

    def _require(self, ability: bool, lack: str) -> None:
        refuse(not ability, f"The {self._experiment.config.model.kind} model in {self._folder.path} {lack}.")
