"""Learning by rows: each rank runs every step on its own rows of each weight, on the whole batch.

Row i of W needs only column i of the errors, so two gathers replace an all-reduce at every step.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, repeat
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.dense import Dense
from pcn_dist.network.fast_paths import gram_learning
from pcn_dist.network.fast_paths.gram_learning import Problem
from pcn_dist.network.initialisation import times
from pcn_dist.network.network import Network
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.numerics.products import PRODUCT_DTYPES


def can_learn_by_rows(network: Network, inference: InferenceConfig, learning: LearningConfig) -> bool:
    """It takes plain SGD at fixed latents, on dense weights that each belong to one prediction."""
    predictions = network.predictions.values()
    return (
        learning.is_plain_sgd
        and bool(predictions)
        and not (learning.incremental or learning.nudges_loss or inference.multipliers or inference.relative)
        and all(type(p) is Dense and p.error_model is None for p in predictions)
        and len(network.learned_weights()) == sum(len(p.learned_parameters()) for p in predictions)
    )


def learn_by_rows(
    group: Communicator,
    frames: Sequence[SettledNetwork],
    sizes: Sequence[int],
    steps: int,
    c: Scalar,
    track_energy: bool,
) -> Tensor | None:
    """`sizes` are the ranks' rows, and `c` is rate / B. Returns this rank's part of [steps, predictions] energies."""
    clamped, batch = frames[0].clamped, _sources_and_errors(frames)
    if group.size > 1:
        batch = torch.cat(list(group.gather(batch, list(sizes))))
    problems, energies = _pose(clamped, group, batch, steps, c), []
    for problem in problems:
        energies.append([batch.new_zeros(steps)] if track_energy else [])
        for index, (target, block) in enumerate(zip(problem.targets, problem.blocks, strict=True)):
            fixed = (problem.activation, problem.dtype, problem.factors, target, track_energy)
            problem.blocks[index], columns = repeat(gram_learning.step, fixed, block, steps, 2)
            energies[-1] += columns
    changes = _changes(clamped, group, problems, c)
    _apply(clamped, group, group.gather_equal(changes))
    if not track_energy:
        return None
    units = [0 if layer.amortised else layer.precision_weight / 2 for layer in _layers(clamped)]
    return torch.stack([torch.stack(own).sum(0) * unit for own, unit in zip(energies, units, strict=True)], dim=1)


def _layers(clamped: ClampedNetwork) -> list[Dense]:
    return [p for p in clamped.network.predictions.values() if isinstance(p, Dense)]


def _source_nodes(clamped: ClampedNetwork) -> list[str]:
    return list(dict.fromkeys(node for layer in _layers(clamped) for node in layer.sources))


def _rows_of_a_rank(layer: Dense, group: Communicator) -> int:
    """The same for all, and cut short at the weight's end. A softmax's rows interact, so the first rank takes all."""
    return len(layer.weight) if layer.activation.is_softmax else -(-len(layer.weight) // group.size)


@as_graph
def _sources_and_errors(frames: Sequence[SettledNetwork]) -> Tensor:
    nodes, names = _source_nodes(frames[0].clamped), frames[0].clamped.network.predictions
    rows = [[*map(frame.value, nodes), *map(frame.error, names)] for frame in frames]
    return torch.cat([torch.cat([part.flatten(1) for part in row], dim=1) for row in rows])


@as_graph
def _pose(clamped: ClampedNetwork, group: Communicator, batch: Tensor, steps: int, c: Scalar) -> list[Problem]:
    nodes, layers = _source_nodes(clamped), _layers(clamped)
    widths = [math.prod(clamped.network.shapes[node]) for node in (*nodes, *(layer.target for layer in layers))]
    parts, problems = batch.split(widths, dim=1), []
    values = dict(zip(nodes, parts, strict=False))
    for layer, errors in zip(layers, parts[len(nodes) :], strict=True):
        count = _rows_of_a_rank(layer, group)
        own = slice(group.rank * count, (group.rank + 1) * count)
        sources = zip(layer.sources, layer.source_activations, strict=True)
        weight, columns = layer.weight[own], [times(f.apply(values[node]), layer.weight_factor) for node, f in sources]
        if layer.bias is not None:
            weight = torch.cat([weight, layer.bias[own, None]], dim=1)
            columns.append(batch.new_ones(len(batch), 1))
        dtype, rate = PRODUCT_DTYPES[clamped.precision], c * layer.precision_weight
        problems.append(
            gram_learning.pose(weight, torch.cat(columns, 1), errors[:, own], layer.activation, dtype, steps, rate)
        )
    return problems


@as_graph
def _changes(clamped: ClampedNetwork, group: Communicator, problems: Sequence[Problem], c: Scalar) -> Tensor:
    """Padded to one length on every rank, so that applying them takes one operation a layer, however many ranks."""
    padded = []
    for layer, problem in zip(_layers(clamped), problems, strict=True):
        change = gram_learning.weight_change(problem, c * layer.precision_weight)
        padded.append(F.pad(change, (0, 0, 0, _rows_of_a_rank(layer, group) - len(change))).flatten())
    return torch.cat(padded)


@as_graph
def _apply(clamped: ClampedNetwork, group: Communicator, by_rank: Tensor) -> None:
    layers = _layers(clamped)
    widths = [layer.weight.shape[1] + layer.has_bias for layer in layers]
    parts = by_rank.split(
        [_rows_of_a_rank(layer, group) * width for layer, width in zip(layers, widths, strict=True)], 1
    )
    for layer, width, part in zip(layers, widths, parts, strict=True):
        change = part.reshape(-1, width)[: len(layer.weight)]
        layer.weight.add_(change[:, : layer.weight.shape[1]])
        if layer.bias is not None:
            layer.bias.add_(change[:, -1])
