"""How good a network is. Every sample counts once, and accuracy is label-free."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset, Split
from pcn_dist.data.description import Description
from pcn_dist.data.loader import Batch
from pcn_dist.engine.tasks import Noise, label_values
from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import widened, widest
from pcn_dist.progress import with_progress
from pcn_dist.training.evaluation.probe import Probe
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.experiment import Experiment

LABEL_FED_NOTE = "label_fed_* is not an accuracy: the true label was fed into inference"
_MOST_CONFUSION_CLASSES = 1000
_MOST_POINTS = 1000
_OF_TARGETS = {
    "classes": ["top1", "top3"],
    "values": ["mse", "r2"],
    "multi_label": ["accuracy", "exact_match", "f1"],
    "tokens": ["loss", "top1"],
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    metrics: dict[str, float]
    exhibits: dict[str, Tensor]  # for the report


@torch.no_grad()
def evaluate(experiment: Experiment, dataset: Dataset, name: str) -> Evaluation:
    """`name` is `test` or `validation`, and heads the metrics' keys."""
    split: Split = getattr(dataset, name)
    loader, probe = (
        experiment.loader,
        Probe(experiment, dataset.train) if _needs_probe(experiment.network, experiment.description) else None,
    )
    device = experiment.device
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=widest(device), device=device))
    sizes = [min(loader.size_in_order, len(split) - first) for first in range(0, len(split), loader.size_in_order)]
    points: list[Tensor] = []
    for batch in with_progress(loader.in_order(split), sizes, f"Evaluating on the {name} split"):
        for key, value in _batch_sums(experiment, batch, probe, points):
            sums[key] = sums[key] + value
    totals = {key: experiment.group.sum(value).cpu().double() for key, value in sums.items()}
    count = int(totals.pop("count"))
    exhibits = {"confusion": totals.pop("confusion").long()} if "confusion" in totals else {}
    exhibits |= {"predicted_against_true": torch.cat(points, dim=1)[:, :_MOST_POINTS]} if points else {}
    scores = _from_outcomes(totals.pop("outcomes"), exhibits) if "outcomes" in totals else {}
    scores |= _from_moments(totals.pop("moments"), count) if "moments" in totals else {}
    labelled = max(float(totals.pop("probed", count)), 1)
    scores |= {key: total.item() / (labelled if key.startswith("probe") else count) for key, total in totals.items()}
    return Evaluation({f"{name}/count": count} | {f"{name}/{key}": value for key, value in scores.items()}, exhibits)


def resolve_best(config: Config, network: Network, dataset: Dataset) -> str | None:
    """`checkpoint.best`, with the split that is evaluated during training."""
    if config.checkpoint.best is None:
        return None
    split = "test" if dataset.validation is None else "validation"
    names = _OF_TARGETS[dataset.description.targets] * network.classifies
    names += ["probe_top1", "probe_top3"] * _needs_probe(network, dataset.description)
    names += ["next_frame_mse"] if network.remembered else ["reconstruction_mse"] * network.predicts_input
    key, keys = config.checkpoint.best, [f"{split}/{name}" for name in names]
    key = key if "/" in key else f"{split}/{key}"
    hint = " Hold out validation data with data.validation." * (key.startswith("validation") and split == "test")
    if key not in keys:
        raise InputError(f"checkpoint.best: this run does not score {key} as it trains. {suggest(key, keys)}{hint}")
    if split == "test":
        log.warning("checkpoint.best chooses on the test data, so its score is no fair test. Set data.validation.")
    return key


def is_better(key: str, value: float, than: float) -> bool:
    return value < than if key.endswith(("mse", "loss")) else value > than


def hits(scores: Tensor, labels: Tensor, k: int) -> Tensor:
    """How many labels are among the k best scores. Ties go to the lower class. NaN if a score is not finite."""
    return _hits(scores, labels, [k])[0]


def _hits(scores: Tensor, labels: Tensor, ks: list[int]) -> list[Tensor]:
    """Counting the classes ahead takes one pass, where sorting them takes many."""
    own = scores.gather(1, labels.clamp_min(0)[:, None])
    is_lower = torch.arange(scores.shape[1], device=scores.device) < labels[:, None]
    ahead = ((scores > own) | ((scores == own) & is_lower)).sum(1, dtype=torch.int32)
    poison = 0 * scores.sum(dtype=widest(scores.device))
    return [((ahead < k) & (labels >= 0)).sum() + poison for k in ks]


def _needs_probe(network: Network, data: Description) -> bool:
    has_classes = data.targets == "classes" and len(data.classes) > 1
    return LABEL not in network.shapes and not network.remembered and bool(network.latents) and has_classes


def _batch_sums(
    experiment: Experiment, batch: Batch, probe: Probe | None, points: list[Tensor]
) -> Iterator[tuple[str, Tensor | int]]:
    network, tasks, to_data = experiment.network, experiment.tasks, experiment.scaling.to_data
    noise, kind = Noise(batch.initial, batch.keys), experiment.description.targets
    yield "count", len(batch.labels)
    if network.remembered:
        frames, forecasts = to_data(batch.inputs), to_data(tasks.forecast(batch.inputs, noise))
        yield "next_frame_mse", _squared_error(forecasts[:, :-1], frames[:, 1:])
        yield "repeat_frame_mse", _squared_error(frames[:, :-1], frames[:, 1:])
        return
    state = tasks.perceive(batch.inputs, noise)
    if kind == "tokens":  # each window's mean
        chances, labels = state.value(LABEL).flatten(0, 1), batch.labels.flatten()
        own = chances.gather(1, labels[:, None]).clamp_min(torch.finfo(chances.dtype).tiny)
        yield "loss", -widened(own).log().sum() / batch.labels.shape[1]
        yield "top1", hits(chances, labels, 1) / batch.labels.shape[1]
    elif LABEL in network.shapes and kind == "classes":
        yield from _of_classes(state.value(LABEL), batch.labels)
        if experiment.config.model.kind == "readout":
            fed = tasks.classify_with_label_fed(batch.inputs, label_values(network, batch.labels), noise)
            yield from _top_hits("label_fed_", fed, batch.labels)
    elif LABEL in network.shapes and kind == "values":
        predicted, true = (
            experiment.scaling.targets_to_data(widened(own)) for own in (state.value(LABEL), batch.labels)
        )
        # Sums about a typical value do not cancel.
        centred = true - experiment.scaling.target_mean
        yield "moments", torch.stack([(predicted - true).square().sum(0), centred.sum(0), centred.square().sum(0)])
        if sum(part.shape[1] for part in points) < _MOST_POINTS:
            points.append(torch.stack([true, predicted]).float())
    elif LABEL in network.shapes:
        scores, true = state.value(LABEL), batch.labels > 0.5
        said = scores > 0.5
        yield "outcomes", torch.stack([(said & true).sum(0), (said & ~true).sum(0), (~said & true).sum(0)])
        yield "accuracy", widened(said == true).mean(1).sum() + 0 * scores.sum()
        yield "exact_match", (said == true).all(1).sum()
    if probe is not None:
        yield "probed", (batch.labels >= 0).sum()
        yield from _top_hits("probe_", probe.scores(state), batch.labels)
    if network.predicts_input:
        reconstruction = state.predicted(INPUT).reshape(batch.inputs.shape)
        yield "reconstruction_mse", _squared_error(to_data(reconstruction), to_data(batch.inputs))


def _of_classes(scores: Tensor, labels: Tensor) -> Iterator[tuple[str, Tensor]]:
    yield from _top_hits("", scores, labels)
    if (classes := scores.shape[1]) <= _MOST_CONFUSION_CLASSES:
        counts = scores.new_zeros(classes * classes, dtype=widest(scores.device))
        cells = labels * classes + scores.argmax(1)
        yield "confusion", counts.index_add_(0, cells, counts.new_ones(len(cells))).view(classes, classes)


def _from_moments(moments: Tensor, count: int) -> dict[str, float]:
    """R² is the mean of each target's own. A constant target scores 1 if it is met, and else 0."""
    errors, sums, squares = moments
    spread = squares - sums.square() / count
    shares = torch.where(spread > 1e-12 * squares, 1 - errors / spread, (errors == 0).double())
    return {"mse": errors.mean().item() / count, "r2": shares.mean().item()}


def _from_outcomes(outcomes: Tensor, exhibits: dict[str, Tensor]) -> dict[str, float]:
    """F1 is over all labels together."""
    exhibits["outcomes"] = outcomes.long()
    right, wrong, missed = outcomes.sum(1).tolist()
    return {"f1": 2 * right / (2 * right + wrong + missed) if right + wrong + missed else 1.0}


def _top_hits(prefix: str, scores: Tensor, labels: Tensor) -> list[tuple[str, Tensor]]:
    return list(zip((f"{prefix}top1", f"{prefix}top3"), _hits(scores, labels, [1, 3]), strict=True))


def _squared_error(predicted: Tensor, actual: Tensor) -> Tensor:
    """Each sample's mean, summed."""
    return widened(predicted - actual).square().flatten(1).mean(1).sum()
