"""A trained run, ready for use."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.config.settings import refuse
from pcn_dist.errors import InputError, suggest
from pcn_dist.evaluation.scores import LABEL_FED_NOTE, evaluate
from pcn_dist.model.network import Network
from pcn_dist.training.step import one_hot
from pcn_dist.use.stored_run import StoredRun, finite, open_run


def load(run_dir: str | os.PathLike[str], overrides: Sequence[str] = ()) -> "TrainedModel":
    """Open a run, on a GPU if there is one. `overrides` are `key=value` strings, as on the command line."""
    return TrainedModel(open_run(run_dir, overrides))


@dataclass(frozen=True)
class TrainedModel:
    """Inputs are a path, an array, a tensor, an image, or a list of them; one sample or many.

    They get the run's own preprocessing. Images come back channels first, with pixels in 0..1.
    """

    _run: StoredRun

    @property
    def classes(self) -> list[str]:
        return list(self._run.experiment.description.classes)

    @property
    def network(self) -> Network:
        return self._run.experiment.network

    def predict(self, inputs: Any) -> Tensor:
        """The class of each input, as its number in `classes`."""
        return self.scores(inputs).argmax(1)

    def scores(self, inputs: Any) -> Tensor:
        """[inputs, classes]: probabilities under a softmax error, else the label node's values."""
        self._run.require(self.network.classifies, "does not classify")
        return self._run.map(inputs, self._run.experiment.tasks.classify)

    def generate(self, classes: Sequence[str] | None = None) -> Tensor:
        """An input for each of these class names, or for every class."""
        self._run.require(
            self.network.generates_from_label,
            "does not generate from a label, as generative, hybrid and bidirectional ones do",
        )
        names = self.classes if classes is None else [classes] if isinstance(classes, str) else list(classes)
        for name in names:
            refuse(name not in self.classes, f"The run has no class {name}. {suggest(str(name), self.classes)}")
        experiment = self._run.experiment
        labels = one_hot(self.network, torch.tensor([self.classes.index(n) for n in names], device=experiment.device))
        generated = experiment.tasks.generate(labels, experiment.loader.test_noise(slice(0, len(names))))
        return experiment.scaling.to_data(finite(generated)).cpu()

    def reconstruct(self, inputs: Any) -> Tensor:
        """What the settled latents predict of each input. For a sequence: of the frame after each frame."""
        self._run.require(self.network.predicts_input, "never predicts its input")
        tasks, to_data = self._run.experiment.tasks, self._run.experiment.scaling.to_data
        task = tasks.forecast if self.network.remembered else tasks.reconstruct
        return self._run.map(inputs, lambda x, starts: to_data(task(x, starts)))

    def complete(self, inputs: Any, hidden: Any) -> Tensor:
        """The inputs, filled in where the boolean mask `hidden` is true. It broadcasts to one sample."""
        self._run.require(self.network.predicts_input and not self.network.remembered, "cannot complete an input")
        experiment, shape = self._run.experiment, self._run.experiment.description.shape
        try:
            known = ~torch.as_tensor(hidden, device=experiment.device).bool().expand(shape)
        except RuntimeError as error:
            raise InputError(
                f"The mask has the shape {list(np.shape(hidden))}, but a sample has {list(shape)}."
            ) from error
        return self._run.map(
            inputs,
            lambda x, starts: experiment.scaling.to_data(experiment.tasks.complete(x, known.expand_as(x), starts)),
        )

    def evaluate(self) -> dict[str, Any]:
        """The scores on the test split of `data.source`, under the keys of `summary.json`."""
        metrics: dict[str, Any] = evaluate(self._run.experiment, self._run.dataset(), "test").metrics
        finite(torch.tensor(list(metrics.values())))
        return metrics | ({"note": LABEL_FED_NOTE} if "test/label_fed_top1" in metrics else {})
