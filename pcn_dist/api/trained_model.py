"""`TrainedModel`, which `train` and `load` return."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.api import answers, language
from pcn_dist.api.arguments import settings_from
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.reading import read_inputs, read_labels
from pcn_dist.api.sampling import Sampling
from pcn_dist.api.settled_state import State
from pcn_dist.api.stored_run import StoredRun
from pcn_dist.api.tensors import as_tensor, input_mask
from pcn_dist.engine.options import check_inference
from pcn_dist.engine.tasks import Noise, Tasks
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.inference.solvers import with_solver_named
from pcn_dist.network.network import Network
from pcn_dist.training.experiment.experiment import dropout_seed, noise_source


@dataclass(frozen=True, repr=False)
class TrainedModel:
    """A trained run, ready for use.

    Its methods take `inputs` as a path, an array, a tensor, an image, or a list of them, with one sample or many. The
    inputs get the run's own preprocessing. Images come back channels first, with pixels in 0..1. A method that this
    kind of network cannot serve raises an `InputError`.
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
        """The network, with the trained weights."""
        return self._run.experiment.network

    def predict(self, inputs: Any) -> Tensor:
        """Return the model's answer for each input.

        Args:
            inputs: One sample or many.

        Returns:
            For classes, indices into `classes`, as [inputs]. For real targets, their values, as [inputs, targets]. For
            several labels to a sample, 0 or 1 for each, as [inputs, targets].
        """
        scores = self.scores(inputs)
        targets = self._run.experiment.description.targets
        if targets in ("classes", "tokens"):
            return scores.argmax(-1)
        if targets == "values":
            return scores
        # Several labels to a sample: each is decided on its own.
        return (scores > 0.5).long()

    @default_torch_modes()
    def scores(self, inputs: Any) -> Tensor:
        """Return the score of each output for each input, with no label fed.

        Args:
            inputs: One sample or many. A language model takes texts, or token numbers as [inputs, tokens].

        Returns:
            The scores, as [inputs, outputs]: probabilities under a softmax or Bernoulli error, and else the label
            node's values. A language model scores the token after each text. Given numbers, it scores the token after
            each of them, as [inputs, tokens, outputs].
        """
        return answers.scores(self._run, inputs)

    @default_torch_modes()
    def continue_text(
        self,
        prompt: str | Sequence[dict[str, Any]],
        tokens: int = 200,
        temperature: float = 1.0,
        seed: int = 0,
        *,
        top_k: int | None = None,
        top_p: float = 1.0,
    ) -> str:
        """Continue a text with a language model.

        Args:
            prompt: The beginning of the text. A run on conversations takes it as the user's message, or takes a list
                of messages, each with a `role` and a `content`.
            tokens: How many tokens to add. The text ends sooner if the tokenizer's end token is drawn.
            temperature: Divides the logits before each token is drawn. At 0, the likeliest token is taken.
            seed: Decides the draws.
            top_k: Draw only from so many of the likeliest tokens.
            top_p: Of those, draw only from the fewest likeliest that together have this share of the probability.

        Returns:
            The prompt and its continuation or, from a run on conversations, the answer alone.
        """
        sampling = Sampling(temperature, top_k, top_p)
        (text,) = language.continuations(self._run, prompt, tokens, sampling, samples=1, seed=seed)
        return text

    @default_torch_modes()
    def generate(self, classes: Sequence[str] | None = None, samples: int = 1, seed: int = 0) -> Tensor:
        """Generate inputs of some classes.

        The samples of a class vary only under `inference.temperature`. Without it, each is its class's mean. With it,
        a network that has no label can generate too.

        Args:
            classes: Names of classes. Unset, it takes every class.
            samples: How many inputs to generate for each.
            seed: Decides the noise.

        Returns:
            The inputs, class by class, as [classes * samples, *input shape].
        """
        return answers.generate(self._run, classes, samples, seed)

    @default_torch_modes()
    def reconstruct(self, inputs: Any) -> Tensor:
        """Let the latents settle on each input, and return what they predict of it.

        Args:
            inputs: One sample or many.

        Returns:
            The reconstructions, as [inputs, *input shape]. For sequences, the forecast of the frame after each frame,
            as [inputs, time, *input shape].
        """
        return answers.reconstruct(self._run, inputs)

    @default_torch_modes()
    def complete(self, inputs: Any, hidden: Any) -> Tensor:
        """Fill in the hidden part of each input from the rest of it.

        Args:
            inputs: One sample or many.
            hidden: A boolean mask that broadcasts to one sample, and is true where the model must fill in.

        Returns:
            The completed inputs, as [inputs, *input shape].
        """
        return answers.complete(self._run, inputs, hidden)

    @default_torch_modes()
    def evaluate(self) -> dict[str, Any]:
        """Score the model on the test split of its data.

        Returns:
            The scores, under the keys of the run's `summary.json`, such as "test/top1".
        """
        return answers.test_scores(self._run)

    @default_torch_modes()
    def infer(
        self,
        inputs: Any,
        labels: Any = None,
        known: Any = None,
        record: bool = False,
        *,
        sign: int | None = None,
        **inference: Any,
    ) -> State:
        """Run inference on the inputs as one batch, as `pcn_dist.infer` does, after the run's preprocessing.

        Args:
            inputs: One sample or many. A language model takes token numbers, as [inputs, tokens].
            labels: Indices into `classes`, names of classes, or real values. If None, the label is inferred too.
            known: A mask that broadcasts to the inputs, and is true where they were observed.
            record: Whether to keep the latents of every step, in the state's `history`.
            sign: 1 or -1 repeats the very inference that trained the run, with its steps, its reach and its β of this
                sign. Unset, it is the inference of test time, in which any label pulls with β = 1.
            **inference: Changes to the keys of the run's `inference` section.

        Returns:
            The `State`. Its values are in the network's units, and not the data's.
        """
        run = self._run
        experiment = run.experiment
        net = self.network
        run.require(not net.remembered, "is recurrent, and infer takes no sequence")
        if sign not in (None, 1, -1):
            raise InputError(f"sign is that of β, 1 or -1, not {sign!r}.")
        learning = LearningConfig() if sign is None else experiment.config.learning
        run.require(learning.rule != "backprop", "was trained by backprop, with no inference to repeat")
        run.require(sign != -1 or learning.nudging != "none", "was trained with no nudge, and so has no negative β")
        if sign is not None and labels is None and LABEL in net.shapes:
            raise InputError("Training settles with the labels clamped. To repeat it, give labels.")
        config = self._inference_with(experiment.config.inference if sign else experiment.tasks.inference, inference)

        if experiment.description.targets == "tokens":
            run.require(not _are_texts(inputs), "settles on token numbers, as [inputs, tokens]")
            fixed = dict(read_inputs(net, inputs).fixed)
        else:
            inputs = run.read(inputs)
            fixed = {INPUT: run.to_network(inputs, slice(0, len(inputs)))}
        samples = len(fixed[INPUT])
        if labels is not None:
            values = read_labels(net, self._as_numbers(labels), samples)
            fixed[LABEL] = experiment.scaling.targets_to_network(values)
        mask = None
        if known is not None:
            mask = input_mask(net, known, fixed[INPUT])
            fixed[INPUT] = fixed[INPUT] * mask

        noise = Noise(*noise_source(net, config, experiment.config.run.seed).for_testing(samples))
        clamps = noise.clamps(fixed, mask)
        if sign is not None:
            nudge = None if learning.nudging == "none" else sign * learning.beta
            clamps = clamps._replace(nudge=nudge, seed=dropout_seed(net, experiment.config.run.seed, batch=0, first=0))
        tasks = Tasks(net, config, experiment.precision, learning)
        learns_once = sign is not None and learning.steps == 1
        settled = tasks.settle(clamps, track_energy=True, record=record, residual=True, learns_once=learns_once)
        return State(settled, mask)

    def _inference_with(self, settings: InferenceConfig, changes: Mapping[str, Any]) -> InferenceConfig:
        """Return these settings for inference, with some keys changed."""
        keys = asdict(settings)
        if "optimizer" in changes:
            keys["momentum"] = None  # another optimizer has another default
        config = settings_from(InferenceConfig, {**keys, **with_solver_named(changes)}, "inference")
        check_inference(self.network, config)
        return config

    def _as_numbers(self, labels: Any) -> Any:
        """Return the labels with an axis of samples, and with any names of classes replaced by their numbers."""
        if not _are_texts(labels):
            return torch.atleast_1d(as_tensor(labels, "labels"))
        if self._run.experiment.description.targets != "classes":
            raise InputError("This run's targets are numbers, not names.")
        return answers.class_numbers(self._run, np.atleast_1d(labels).tolist())


def _are_texts(values: Any) -> bool:
    return not isinstance(values, Tensor) and np.asarray(values).dtype.kind == "U"
