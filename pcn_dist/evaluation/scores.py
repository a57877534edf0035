"""How good a network is. Every sample counts once, and accuracy is label-free."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset, Split
from pcn_dist.data.loader import Batch
from pcn_dist.evaluation.probe import Probe
from pcn_dist.experiment.experiment import Experiment
from pcn_dist.model.network import INPUT, LABEL
from pcn_dist.training.step import one_hot

LABEL_FED_NOTE = "label_fed_* is not an accuracy: the true label was fed into inference"
_MOST_CONFUSION_CLASSES = 1000


@dataclass(frozen=True)
class Evaluation:
    metrics: dict[str, float]
    confusion: Tensor | None  # [true class, predicted class]


@torch.no_grad()
def evaluate(experiment: Experiment, dataset: Dataset, name: str) -> Evaluation:
    """`name` is `test` or `validation`, and heads the metrics' keys."""
    split: Split = getattr(dataset, name)
    network, classes = experiment.network, len(experiment.description.classes)
    needs_probe = LABEL not in network.shapes and not network.remembered and network.latents and classes > 1
    probe = Probe(experiment, dataset.train) if needs_probe else None
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=torch.float64, device=experiment.device))
    for batch in experiment.loader.in_order(split):
        for key, value in _batch_sums(experiment, batch, probe):
            sums[key] = sums[key] + value
    totals = {key: experiment.group.sum(value).cpu() for key, value in sums.items()}
    count, confusion = int(totals.pop("count")), totals.pop("confusion", None)
    metrics = {f"{name}/count": count} | {f"{name}/{key}": total.item() / count for key, total in totals.items()}
    return Evaluation(metrics, None if confusion is None else confusion.long())


def hits(scores: Tensor, labels: Tensor, k: int) -> Tensor:
    """How many labels are among the k best scores. Ties go to the lower class. NaN if a score is not finite."""
    best = scores.argsort(dim=1, descending=True, stable=True)[:, :k]
    return (best == labels[:, None]).sum() + (0 * scores).sum().double()


def _batch_sums(experiment: Experiment, batch: Batch, probe: Probe | None) -> Iterator[tuple[str, Tensor | int]]:
    network, tasks, to_data = experiment.network, experiment.tasks, experiment.scaling.to_data
    yield "count", len(batch.labels)
    if network.remembered:
        frames, forecasts = to_data(batch.inputs), to_data(tasks.forecast(batch.inputs, batch.starts))
        yield "next_frame_mse", _squared_error(forecasts[:, :-1], frames[:, 1:])
        yield "repeat_frame_mse", _squared_error(frames[:, :-1], frames[:, 1:])
        return
    state = tasks.perceive(batch.inputs, batch.starts)
    if LABEL in network.shapes:
        scores = state.value(LABEL)
        yield from _top_hits("", scores, batch.labels)
        if scores.shape[1] <= _MOST_CONFUSION_CLASSES:
            yield ("confusion", one_hot(network, batch.labels).double().T @ one_hot(network, scores.argmax(1)).double())
    if experiment.config.model.kind == "readout":
        fed = tasks.classify_with_label_fed(batch.inputs, one_hot(network, batch.labels), batch.starts)
        yield from _top_hits("label_fed_", fed, batch.labels)
    if probe is not None:
        yield from _top_hits("probe_", probe.scores(state), batch.labels)
    if network.predicts_input:
        yield "reconstruction_mse", _squared_error(to_data(state.predicted(INPUT)), to_data(batch.inputs))


def _top_hits(prefix: str, scores: Tensor, labels: Tensor) -> list[tuple[str, Tensor]]:
    return [(f"{prefix}top{k}", hits(scores, labels, k)) for k in (1, 3)]


def _squared_error(predicted: Tensor, actual: Tensor) -> Tensor:
    """Each sample's mean, summed."""
    return (predicted - actual).double().square().flatten(1).mean(1).sum()
