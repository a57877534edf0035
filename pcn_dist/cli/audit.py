"""The audit: what a score is worth when the test label takes part in inference."""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import torch

from pcn_dist.api.stored_run import StoredRun, finite
from pcn_dist.data.randomness import Purpose, generator
from pcn_dist.engine.hooked.calling import in_mode
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.inference.nodes import LABEL
from pcn_dist.training.evaluation.scores import hits

_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Audit:
    samples: int
    chance: float
    label_free_top1: float
    label_fed_top1: float
    label_fed_noise_top1: float
    follows_wrong_label: float

    @property
    def verdict(self) -> str:
        accuracy = f"The model's accuracy is {self.label_free_top1:.1%}."
        if self.label_fed_top1 - self.label_free_top1 <= _NEGLIGIBLE:
            return f"Feeding the label adds little to this model's score, but is still no test of it. {accuracy}"
        # Closer to the label-fed score than to chance, with no image at all.
        if 2 * self.label_fed_noise_top1 > self.label_fed_top1 + self.chance:
            return f"The label leaks: the label-fed score needs no image, and is not an accuracy. {accuracy}"
        return f"The label leaks: feeding it inflates the score, which is not an accuracy. {accuracy}"

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"verdict": self.verdict}

    def as_text(self) -> str:
        rows = {
            "Label-free accuracy": self.label_free_top1,
            "Label-fed score (not an accuracy)": self.label_fed_top1,
            "Label-fed score, noise for images": self.label_fed_noise_top1,
            "Output follows a wrong label": self.follows_wrong_label,
            "Chance": self.chance,
        }
        table = "\n".join(f"  {name:<36}{share:>7.1%}" for name, share in rows.items())
        return f"On {self.samples:,} test samples:\n{table}\nVerdict: {self.verdict}"


def audit_run(run: StoredRun, samples: int) -> Audit:
    experiment, network, classes = run.experiment, run.experiment.network, len(run.experiment.description.classes)
    kind = experiment.description.targets
    run.require(network.classifies and kind in ("classes", "tokens"), "does not classify")
    tasks, loader, test = experiment.tasks, experiment.loader, run.dataset().test
    test = test if samples >= len(test) else test.sample(samples)
    counts, is_predicted = Counter[str](), network.is_discriminative or network.predictors(LABEL)
    for batch in loader.in_order(test):
        random = generator(experiment.config.run.seed, Purpose.AUDIT, batch.index)
        wrong = (batch.labels + loader.send(random.integers(1, classes, tuple(batch.labels.shape)))) % classes
        drawn = random.random((batch.size, *experiment.description.shape), "float32")
        noise = loader.to_network((drawn * classes).astype("int64") % classes if kind == "tokens" else drawn)
        initial = Noise(batch.initial, batch.keys)
        counts["label_free_top1"] += _count(tasks.classify(batch.inputs, initial), batch.labels)
        # A label that nothing predicts is the output itself, so feeding it gives it straight back.
        for name, inputs, labels in (
            ("label_fed_top1", batch.inputs, batch.labels),
            ("label_fed_noise_top1", noise, batch.labels),
            ("follows_wrong_label", batch.inputs, wrong),
        ):
            fed = label_values(network, labels)
            with in_mode(network, False):  # with no dropout, and no statistics of the batch
                scores = tasks.classify_with_label_fed(inputs, fed, initial) if is_predicted else fed
            counts[name] += _count(scores, labels)
    positions = len(test) * math.prod(test.labels.shape[1:])
    return Audit(len(test), 1 / classes, **{name: count / positions for name, count in counts.items()})


def _count(scores: torch.Tensor, labels: torch.Tensor) -> int:
    return int(hits(finite(scores).flatten(0, -2), labels.flatten(), 1))
