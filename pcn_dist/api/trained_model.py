"""A trained run, ready for use."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.api import answers, arguments, language
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.labels import as_label
from pcn_dist.api.settled_state import State
from pcn_dist.api.stored_run import StoredRun
from pcn_dist.api.tensors import as_tensor, input_mask
from pcn_dist.engine.options import check_inference
from pcn_dist.engine.tasks import Noise, Tasks
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.network.network import Network
from pcn_dist.training.experiment.experiment import noise_source


@dataclass(frozen=True, repr=False)
class TrainedModel:
    """Inputs are a path, an array, a tensor, an image, or a list of them; one sample or many.

    They get the run's own preprocessing. Images come back channels first, with pixels in 0..1.
    """

    _run: StoredRun

    def __repr__(self) -> str:
        return f"The model of {self._run.folder.path}: {self.network!r}"

    @property
    def classes(self) -> list[str]:
        """The names of the outputs: of the classes, or of the targets."""
        return list(self._run.experiment.description.classes)

    @property
    def network(self) -> Network:
        return self._run.experiment.network

    def predict(self, inputs: Any) -> Tensor:
        """[inputs] of numbers in `classes`. For other targets, [inputs, targets] of real values, or of 0 and 1."""
        scores, kind = self.scores(inputs), self._run.experiment.description.targets
        return (
            scores.argmax(-1)
            if kind in ("classes", "tokens")
            else scores
            if kind == "values"
            else (scores > 0.5).long()
        )

    @default_torch_modes()
    def scores(self, inputs: Any) -> Tensor:
        """[inputs, outputs]: probabilities under a softmax or Bernoulli error, else the label node's values.

        A language model scores the token after each text or, given [inputs, tokens] of numbers, after each of those.
        """
        return answers.scores(self._run, inputs)

    @default_torch_modes()
    def continue_text(self, prompt: str, tokens: int = 200, temperature: float = 1.0, seed: int = 0) -> str:
        """A language model's text that begins with `prompt`. At a temperature of 0 it takes the likeliest tokens."""
        return language.continuations(self._run, prompt, tokens, temperature, 1, seed)[0]

    @default_torch_modes()
    def generate(self, classes: Sequence[str] | None = None, samples: int = 1, seed: int = 0) -> Tensor:
        """[classes * samples, *input shape]: inputs for each of these class names, or for every class.

        They vary under `inference.temperature`, and with `seed`. Without it, each is its class's mean.
        """
        return answers.generate(self._run, classes, samples, seed)

    @default_torch_modes()
    def reconstruct(self, inputs: Any) -> Tensor:
        """What the settled latents predict of each input. For a sequence: of the frame after each frame."""
        return answers.reconstruct(self._run, inputs)

    @default_torch_modes()
    def complete(self, inputs: Any, hidden: Any) -> Tensor:
        """The inputs, filled in where the boolean mask `hidden` is true. It broadcasts to one sample."""
        return answers.complete(self._run, inputs, hidden)

    @default_torch_modes()
    def evaluate(self) -> dict[str, Any]:
        """The scores on the test split of `data.source`, under the keys of `summary.json`."""
        return answers.test_scores(self._run)

    @default_torch_modes()
    def infer(
        self, inputs: Any, labels: Any = None, known: Any = None, record: bool = False, **inference: Any
    ) -> State:
        """The state of `pcn_dist.infer` on these inputs as one batch, in the network's units.

        `labels` are numbers in `classes`, their names, or real values. The keys change the run's own `inference`.
        """
        experiment, net = self._run.experiment, self.network
        self._run.require(not net.remembered, "is recurrent, and infer takes no sequence")
        own = asdict(experiment.tasks.inference) | ({"momentum": None} if "optimizer" in inference else {})
        config = arguments.settings_from(InferenceConfig, own | inference, "inference")
        check_inference(net, config)
        self._run.require(experiment.description.targets != "tokens", "reads text: give pcn_dist.infer its network")
        given = self._run.read(inputs)
        fixed = {INPUT: self._run.to_network(given, slice(0, len(given)))}
        if labels is not None:
            values = as_label(net, self._as_numbers(labels), len(given))
            fixed[LABEL] = experiment.scaling.targets_to_network(values)
        mask = None if known is None else input_mask(net, known, fixed[INPUT])
        fixed[INPUT] = fixed[INPUT] if mask is None else fixed[INPUT] * mask
        noise = Noise(*noise_source(net, config, experiment.config.run.seed).for_testing(len(given)))
        tasks = Tasks(net, config, experiment.precision)
        return State(tasks.settle(noise.clamps(fixed, mask), track_energy=True, record=record, residual=True), mask)

    def _as_numbers(self, labels: Any) -> Any:
        if isinstance(labels, Tensor) or np.asarray(labels).dtype.kind != "U":
            return torch.atleast_1d(as_tensor(labels, "labels"))
        if self._run.experiment.description.targets != "classes":
            raise InputError("This run's targets are numbers, not names.")
        return answers.class_numbers(self._run, np.atleast_1d(labels).tolist())
