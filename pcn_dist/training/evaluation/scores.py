"""Scores a network on the test or validation data.

Accuracy is *label-free*: the network settles with only its input clamped, and its answer is then read from the label
node. Each batch gives sums over its samples. These are added up over batches and ranks, and are divided only at the
end, so every sample counts once.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset, Split
from pcn_dist.data.loader import Batch
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.numerics.products import widened, widest
from pcn_dist.progress import with_progress
from pcn_dist.training.evaluation.probe import Probe, needs_probe
from pcn_dist.training.experiment.experiment import Experiment

LABEL_FED_NOTE = "label_fed_* is not an accuracy: the true label was fed into inference"

_MAX_CONFUSION_CLASSES = 1000
_MAX_PLOTTED_POINTS = 1000
# A target is constant if its variance is below this share of its mean square.
_CONSTANT_TARGET = 1e-12

# Sums over the samples of one batch, each with its name.
_Sums = Iterator[tuple[str, Tensor | int]]


@dataclass(frozen=True)
class Evaluation:
    """The result of evaluating on one split."""

    metrics: dict[str, float]  # with keys such as `test/top1`
    exhibits: dict[str, Tensor]  # what the report draws, such as the confusion matrix


@torch.no_grad()
def evaluate(experiment: Experiment, dataset: Dataset, name: str) -> Evaluation:
    """Score the network on the split `name`, which is `test` or `validation`. Every rank must call this."""
    scorer = _BatchScorer(experiment, dataset.train)
    totals = _sum_over_split(experiment, dataset, name, scorer)
    count = int(totals.pop("count"))
    # A network with no label node is scored by a linear probe, on only those samples that have a label.
    labelled_count = max(float(totals.pop("probed", count)), 1)
    # A language model's scores are means over its tokens, of which conversations have different numbers.
    scored_count = float(totals.pop("tokens", count))

    scores: dict[str, float] = {"count": count}
    exhibits = {}
    if "confusion" in totals:
        exhibits["confusion"] = totals.pop("confusion").long()
    if scorer.points:
        exhibits["predicted_against_true"] = _first_points(experiment, scorer.points)
    if "outcomes" in totals:
        outcomes = totals.pop("outcomes")
        exhibits["outcomes"] = outcomes.long()
        scores["f1"] = _f1(outcomes)
    if "moments" in totals:
        scores |= _regression_scores(totals.pop("moments"), count)
    for key, total in totals.items():  # the rest are plain means
        scores[key] = total.item() / (labelled_count if key.startswith("probe") else scored_count)
    return Evaluation({f"{name}/{key}": value for key, value in scores.items()}, exhibits)


def split_scored_in_training(dataset: Dataset) -> str:
    """Return the name of the split that is evaluated before the end of a run."""
    return "test" if dataset.validation is None else "validation"


def hits(scores: Tensor, labels: Tensor, k: int) -> Tensor:
    """Count the samples whose label is among the `k` best scores, or return NaN if any score is not finite.

    Ties go to the lower class. `scores` is [samples, classes], and a negative label is never a hit.
    """
    return _hits_at_each(scores, labels, [k])[0]


def _sum_over_split(experiment: Experiment, dataset: Dataset, name: str, scorer: "_BatchScorer") -> dict[str, Tensor]:
    """Return the scorer's sums over all batches and ranks, on the host."""
    split: Split = getattr(dataset, name)
    device = experiment.device
    step = experiment.loader.size_in_order
    batch_sizes = [min(step, len(split) - first) for first in range(0, len(split), step)]
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=widest(device), device=device))
    for batch in with_progress(experiment.loader.in_order(split), batch_sizes, f"Evaluating on the {name} split"):
        for key, value in scorer.sums(batch):
            sums[key] = sums[key] + value
    return {key: experiment.group.sum(value).cpu().double() for key, value in sums.items()}


def _first_points(experiment: Experiment, points: list[Tensor]) -> Tensor:
    """Return the points of a scatter plot: those of the first rank that has any."""
    own = torch.cat(points, dim=1)[:, :_MAX_PLOTTED_POINTS].transpose(0, 1)
    counts = experiment.group.gather_equal(torch.tensor(len(own), device=own.device)).tolist()
    by_rank = experiment.group.gather(own, counts)
    return next((of_rank for of_rank in by_rank if len(of_rank)), own).transpose(0, 1).contiguous()


class _BatchScorer:
    """Runs the network on batches, and yields the sums that suit the network and the kind of targets."""

    def __init__(self, experiment: Experiment, train: Split) -> None:
        self._experiment = experiment
        self._probe = None
        if needs_probe(experiment.network, experiment.description):
            self._probe = Probe(experiment, train)
        # This rank's first true and predicted values, for a scatter plot: each [2, samples, targets].
        self.points: list[Tensor] = []

    def sums(self, batch: Batch) -> _Sums:
        network = self._experiment.network
        noise = Noise(batch.initial, batch.keys)
        yield "count", len(batch.labels) if network.has_output else 0
        if network.remembered:  # a recurrent network is scored on its forecasts
            yield from self._forecast_sums(batch, noise)
            return
        settled = self._experiment.tasks.perceive(batch.inputs, noise)
        if not network.has_output:  # another stage scores these samples
            batch = replace(batch, labels=batch.labels[:0])
        if LABEL in network.shapes:
            yield from self._label_sums(settled.value(LABEL), batch, noise)
        if self._probe is not None:
            yield "probed", (batch.labels >= 0).sum()
            yield from _top_hits("probe_", self._probe.scores(settled), batch.labels)
        if network.predicts_input:
            to_data = self._experiment.scaling.to_data
            reconstruction = settled.predicted(INPUT).reshape(batch.inputs.shape)
            yield "reconstruction_mse", _squared_error(to_data(reconstruction), to_data(batch.inputs))

    def _forecast_sums(self, batch: Batch, noise: Noise) -> _Sums:
        """Score the forecast of each next frame, and the baseline that repeats the frame before."""
        to_data = self._experiment.scaling.to_data
        frames = to_data(batch.inputs)
        forecasts = to_data(self._experiment.tasks.forecast(batch.inputs, noise))
        yield "next_frame_mse", _squared_error(forecasts[:, :-1], frames[:, 1:])
        yield "repeat_frame_mse", _squared_error(frames[:, :-1], frames[:, 1:])

    def _label_sums(self, outputs: Tensor, batch: Batch, noise: Noise) -> _Sums:
        """Yield the sums that score the label node's `outputs`, by the kind of targets."""
        experiment = self._experiment
        targets = experiment.description.targets
        if targets == "tokens":
            yield from _token_sums(outputs, batch.labels)
        elif targets == "values":
            yield from self._regression_sums(outputs, batch.labels)
        elif targets == "multi_label":
            yield from _multi_label_sums(outputs, batch.labels)
        else:
            yield from _class_sums(outputs, batch.labels)
            if experiment.config.model.kind == "readout":  # its original test protocol, for comparison
                one_hot = label_values(experiment.network, batch.labels)
                label_fed = experiment.tasks.classify_with_label_fed(batch.inputs, one_hot, noise)
                yield from _top_hits("label_fed_", label_fed, batch.labels)

    def _regression_sums(self, outputs: Tensor, labels: Tensor) -> _Sums:
        """Yield the `moments` of each target, in the data's units: its squared errors, its values and their squares."""
        scaling = self._experiment.scaling
        predicted = scaling.targets_to_data(widened(outputs))
        true = scaling.targets_to_data(widened(labels))
        centred = true - scaling.target_mean  # sums about a typical value do not cancel
        yield "moments", torch.stack([(predicted - true).square().sum(0), centred.sum(0), centred.square().sum(0)])
        if sum(part.shape[1] for part in self.points) < _MAX_PLOTTED_POINTS:
            self.points.append(torch.stack([true, predicted]).float())


def _class_sums(scores: Tensor, labels: Tensor) -> _Sums:
    """Yield the top-1 and top-3 hits and, unless the classes are too many, the confusion matrix."""
    yield from _top_hits("", scores, labels)
    classes = scores.shape[1]
    if classes <= _MAX_CONFUSION_CLASSES:
        counts = scores.new_zeros(classes * classes, dtype=widest(scores.device))
        cells = labels * classes + scores.argmax(1)
        counts.index_add_(0, cells, counts.new_ones(len(cells)))
        yield "confusion", counts.view(classes, classes)


def _token_sums(probabilities: Tensor, labels: Tensor) -> _Sums:
    """Yield the number of `tokens` that have a label, and their cross-entropy and hits. A negative label is none."""
    probabilities = probabilities.flatten(0, 1)
    labels = labels.flatten()
    has_label = labels >= 0
    of_true_token = probabilities.gather(1, labels.clamp_min(0)[:, None])[:, 0]
    losses = -widened(of_true_token.clamp_min(torch.finfo(probabilities.dtype).tiny)).log()
    yield "tokens", has_label.sum()
    yield "loss", (losses * has_label).sum()
    yield "top1", hits(probabilities, labels, 1)


def _multi_label_sums(scores: Tensor, labels: Tensor) -> _Sums:
    """Yield the accuracies, and the `outcomes` of each label: true positives, false positives and false negatives."""
    true = labels > 0.5
    predicted = scores > 0.5
    true_positives = (predicted & true).sum(0)
    false_positives = (predicted & ~true).sum(0)
    false_negatives = (~predicted & true).sum(0)
    yield "outcomes", torch.stack([true_positives, false_positives, false_negatives])
    is_right = predicted == true
    # A comparison hides NaN. This term brings it into the score, without waiting for the device.
    nan_unless_finite = 0 * scores.sum()
    yield "accuracy", widened(is_right).mean(1).sum() + nan_unless_finite
    yield "exact_match", is_right.all(1).sum()


def _top_hits(prefix: str, scores: Tensor, labels: Tensor) -> _Sums:
    top1, top3 = _hits_at_each(scores, labels, [1, 3])
    yield f"{prefix}top1", top1
    yield f"{prefix}top3", top3


def _hits_at_each(scores: Tensor, labels: Tensor, ks: list[int]) -> list[Tensor]:
    """Return `hits` for each k. Counting the classes ahead of the label takes one pass, where a sort takes many."""
    label_score = scores.gather(1, labels.clamp_min(0)[:, None])
    is_lower_class = torch.arange(scores.shape[1], device=scores.device) < labels[:, None]
    is_ahead = (scores > label_score) | ((scores == label_score) & is_lower_class)
    classes_ahead = is_ahead.sum(1, dtype=torch.int32)
    nan_unless_finite = 0 * scores.sum(dtype=widest(scores.device))
    return [((classes_ahead < k) & (labels >= 0)).sum() + nan_unless_finite for k in ks]


def _squared_error(predicted: Tensor, actual: Tensor) -> Tensor:
    """Return the sum of each sample's mean squared error."""
    return widened(predicted - actual).square().flatten(1).mean(1).sum()


def _regression_scores(moments: Tensor, count: int) -> dict[str, float]:
    """Return the MSE, and the mean of each target's R². A constant target scores 1 if it is met, and else 0."""
    squared_errors, sums, squares = moments
    squared_deviations = squares - sums.square() / count
    varies = squared_deviations > _CONSTANT_TARGET * squares
    r2 = torch.where(varies, 1 - squared_errors / squared_deviations, (squared_errors == 0).double())
    return {"mse": squared_errors.mean().item() / count, "r2": r2.mean().item()}


def _f1(outcomes: Tensor) -> float:
    """Return the F1 score over all labels together, which is also called micro-averaged."""
    true_positives, false_positives, false_negatives = outcomes.sum(1).tolist()
    if true_positives + false_positives + false_negatives == 0:
        return 1.0
    return 2 * true_positives / (2 * true_positives + false_positives + false_negatives)
