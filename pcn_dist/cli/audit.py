"""`pcn-dist audit`: shows what a score is worth when the test label takes part in inference.

Inference adjusts a network's hidden activity to fit all that it is given. A label-free score gives it the input alone,
and is an accuracy. A label-fed score also gives it the true label, which can then leak into the output that is scored.
"""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.api.stored_run import StoredRun, finite
from pcn_dist.data.description import Description
from pcn_dist.data.randomness import Purpose, generator
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.inference.nodes import LABEL
from pcn_dist.module.calling import in_mode
from pcn_dist.training.evaluation.scores import hits
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.pretrained.text_inputs import known_tokens, random_tokens

_NEGLIGIBLE_GAIN = 0.01
_NEXT_TOKEN = "next token"


@dataclass(frozen=True)
class Audit:
    """The result of an audit. All but the first two are shares, between 0 and 1.

    Attributes:
        task: What the model classifies: an `image`, a `sentence`, another `input`, or the `next token`.
        samples: The number of test samples that were used.
        chance: The accuracy of a uniform guess.
        label_free_top1: The model's accuracy.
        label_fed_top1: Its score when inference is fed the true label.
        label_fed_noise_top1: That score with noise in place of the inputs.
        follows_wrong_label: How often the output is a wrong label that inference was fed.
    """

    task: str
    samples: int
    chance: float
    label_free_top1: float
    label_fed_top1: float
    label_fed_noise_top1: float
    follows_wrong_label: float

    @property
    def verdict(self) -> str:
        """What the numbers mean, in a few sentences."""
        if self.task == _NEXT_TOKEN:
            # Opening the run has checked that no prediction changes with the tokens after it.
            return (
                "The model is causal: it predicts each token from the earlier ones alone. Feeding it the next tokens "
                "is how it trains, and is no test of it. "
                f"Its accuracy on the next token is {self.label_free_top1:.1%}."
            )
        accuracy = f"The model's accuracy is {self.label_free_top1:.1%}."
        if self.label_fed_top1 - self.label_free_top1 <= _NEGLIGIBLE_GAIN:
            return f"Feeding the label adds little to this model's score, but is still no test of it. {accuracy}"
        # With no input at all, the score is closer to the label-fed one than to chance.
        if self.label_fed_noise_top1 > (self.label_fed_top1 + self.chance) / 2:
            return f"The label leaks: the label-fed score needs no {self.task}, and is not an accuracy. {accuracy}"
        return f"The label leaks: feeding it inflates the score, which is not an accuracy. {accuracy}"

    def as_dict(self) -> dict[str, Any]:
        numbers = {name: value for name, value in asdict(self).items() if name != "task"}
        return numbers | {"verdict": self.verdict}

    def as_text(self) -> str:
        is_text = self.task in (_NEXT_TOKEN, "sentence")
        noise = "random tokens" if is_text else f"noise for {self.task}s"
        rows = {
            "Label-free accuracy": self.label_free_top1,
            "Label-fed score (not an accuracy)": self.label_fed_top1,
            f"Label-fed score, {noise}": self.label_fed_noise_top1,
            "Output follows a wrong label": self.follows_wrong_label,
            "Chance": self.chance,
        }
        table = "\n".join(f"  {name:<36}{share:>7.1%}" for name, share in rows.items())
        samples = "windows of text" if self.task == _NEXT_TOKEN else "samples"
        return f"On {self.samples:,} test {samples}:\n{table}\nVerdict: {self.verdict}"


def audit_run(run: StoredRun, samples: int) -> Audit:
    """Audit a classifier or a language model on up to `samples` of its test samples."""
    experiment = run.experiment
    description = experiment.description
    run.require(experiment.network.classifies and description.targets in ("classes", "tokens"), "does not classify")
    class_count = len(description.classes)
    if description.targets == "tokens":
        class_count = known_tokens(experiment.network, description)
    test = run.dataset().test
    if samples < len(test):
        test = test.sample(samples)

    correct = Counter[str]()
    label_count = 0  # a text has many labels in a sample
    for batch in experiment.loader.in_order(test):
        rng = generator(experiment.config.run.seed, Purpose.AUDIT, batch.index)
        # Adding 1 to class_count - 1, and wrapping around, turns each label into any other with equal chance.
        offsets = experiment.loader.send(rng.integers(1, class_count, tuple(batch.labels.shape)))
        has_label = batch.labels >= 0
        label_count += int(has_label.sum())
        wrong_labels = torch.where(has_label, (batch.labels + offsets) % class_count, batch.labels)
        random_inputs = _random_inputs(experiment, rng, batch.inputs)
        noise = Noise(batch.initial, batch.keys)

        correct["label_free_top1"] += _count_correct(experiment.tasks.classify(batch.inputs, noise), batch.labels)
        correct["label_fed_top1"] += _count_label_fed(experiment, batch.inputs, batch.labels, noise)
        correct["label_fed_noise_top1"] += _count_label_fed(experiment, random_inputs, batch.labels, noise)
        correct["follows_wrong_label"] += _count_label_fed(experiment, batch.inputs, wrong_labels, noise)

    shares = {name: count / label_count for name, count in correct.items()}
    return Audit(task=_task_of(description), samples=len(test), chance=1 / class_count, **shares)


def _task_of(description: Description) -> str:
    if description.targets == "tokens":
        return _NEXT_TOKEN
    if description.token_names:
        return "sentence"
    return "image" if description.is_image else "input"


def _random_inputs(experiment: Experiment, rng: np.random.Generator, like: Tensor) -> Tensor:
    """Draw as many inputs as `like` has that say nothing of any label: uniform values, or uniform tokens."""
    description = experiment.description
    if not description.token_names:
        return experiment.loader.to_network(rng.random((len(like), *description.shape), "float32"))
    shares = torch.from_numpy(rng.random(tuple(like.shape), "float32"))
    return random_tokens(experiment.network, description, shares).to(like.device)


def _count_label_fed(experiment: Experiment, inputs: Tensor, labels: Tensor, noise: Noise) -> int:
    """Feed `labels` into inference, and count the outputs that then equal them."""
    network = experiment.network
    fed_values = label_values(network, labels)
    if not network.is_discriminative and not network.predictors(LABEL):
        # No layer predicts the label here, so the label's own value is the output. Feeding it gives it straight back.
        return _count_correct(fed_values, labels)
    with in_mode(network, is_training=False):  # with no dropout, and no statistics of the batch
        scores = experiment.tasks.classify_with_label_fed(inputs, fed_values, noise)
    return _count_correct(scores, labels)


def _count_correct(scores: Tensor, labels: Tensor) -> int:
    """Count the labels that have the highest of their `scores`, which are [..., classes]."""
    return int(hits(finite(scores).flatten(0, -2), labels.flatten(), k=1))
