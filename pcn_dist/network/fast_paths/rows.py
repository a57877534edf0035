"""Learning by rows: each rank runs every step of learning on its own rows of each weight, on the whole batch.

At fixed latents, row i of a dense weight needs only the sources and column i of the errors. So the ranks gather the
batch once, take their steps with `gram_learning.py`, and gather the changes once. Those two gathers replace an
all-reduce at every step.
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
from pcn_dist.network.gates import has_gates
from pcn_dist.network.initialisation import times
from pcn_dist.network.network import Network
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.numerics.products import PRODUCT_DTYPES

# Roughly the size of the graph of `gram_learning.step`, where that of one term of the energy is 1.
_STEP_COST = 2


def can_learn_by_rows(network: Network, inference: InferenceConfig, learning: LearningConfig) -> bool:
    """Whether this is plain SGD on unweighted errors at fixed latents, and each weight is one dense layer's own."""
    if not learning.is_plain_sgd or learning.incremental:
        return False
    if learning.nudges_loss or inference.multipliers or inference.relative or inference.method == "inversion":
        return False
    predictions = network.predictions.values()
    if not predictions or not all(type(p) is Dense and p.error_model is None for p in predictions):
        return False
    if inference.hold_gates and any(map(has_gates, predictions)):  # the ranks gather no masks
        return False
    # A weight that is shared or frozen makes these differ.
    return len(network.learned_weights()) == sum(len(p.learned_parameters()) for p in predictions)


def learn_by_rows(
    group: Communicator,
    frames: Sequence[SettledNetwork],
    sizes: Sequence[int],
    steps: int,
    step_size: Scalar,
    track_energy: bool,
) -> Tensor | None:
    """Take `steps` steps of SGD on the network's weights, in place and on every rank.

    Args:
        group: The ranks.
        frames: The settled parts of this rank's shard.
        sizes: How many samples each rank has, over all its parts.
        steps: How many steps to take.
        step_size: The rate over the size of the whole batch.
        track_energy: Whether to return the energies.

    Returns:
        The share of this rank's rows in the energies after each step, as [steps, predictions], if they are tracked.
    """
    clamped = frames[0].clamped
    batch = _pack_sources_and_errors(frames)
    if group.size > 1:
        batch = torch.cat(list(group.gather(batch, list(sizes))))
    problems = _set_up(clamped, group, batch, steps, step_size)
    doubled_energies = [_take_steps(problem, steps, track_energy=track_energy) for problem in problems]
    changes = _pack_changes(clamped, group, problems, step_size)
    _apply_changes(clamped, group, group.gather_equal(changes))
    if not track_energy:
        return None

    columns = []
    for layer, by_block in zip(_layers(clamped), doubled_energies, strict=True):
        zeros = batch.new_zeros(steps)  # a rank may have no rows of a layer
        factor = 0 if layer.amortised else layer.precision_weight / 2
        columns.append(torch.stack([zeros, *by_block]).sum(0) * factor)
    return torch.stack(columns, dim=1)


def _take_steps(problem: Problem, steps: int, *, track_energy: bool) -> list[Tensor]:
    """Replace each block with the one after all steps. Return twice its energy after each step, if that is tracked."""
    energies = []
    for index, target in enumerate(problem.targets):
        fixed = (problem.activation, problem.dtype, problem.factors, target, track_energy)
        problem.blocks[index], columns = repeat(gram_learning.step, fixed, problem.blocks[index], steps, _STEP_COST)
        energies += columns
    return energies


def _layers(clamped: ClampedNetwork) -> list[Dense]:
    """Return the network's predictions, which `can_learn_by_rows` has found to be all dense."""
    return [prediction for prediction in clamped.network.predictions.values() if isinstance(prediction, Dense)]


def _source_nodes(clamped: ClampedNetwork) -> list[str]:
    """Return each node that some layer reads, once."""
    return list(dict.fromkeys(node for layer in _layers(clamped) for node in layer.sources))


def _rows_of_a_rank(layer: Dense, group: Communicator) -> int:
    """Return how many rows of the weight each rank takes. The last ranks' shares are cut short at its end."""
    if layer.activation.is_softmax:  # its rows interact, so the first rank takes them all
        return len(layer.weight)
    return math.ceil(len(layer.weight) / group.size)


@as_graph
def _pack_sources_and_errors(frames: Sequence[SettledNetwork]) -> Tensor:
    """Return one matrix with a row for each sample: every source node, and then every error."""
    clamped = frames[0].clamped
    nodes = _source_nodes(clamped)
    packed = []
    for frame in frames:
        sources = [frame.value(node) for node in nodes]
        errors = [frame.error(name) for name in clamped.network.predictions]
        packed.append(torch.cat([values.flatten(1) for values in sources + errors], dim=1))
    return torch.cat(packed)


@as_graph
def _set_up(
    clamped: ClampedNetwork, group: Communicator, batch: Tensor, steps: int, step_size: Scalar
) -> list[Problem]:
    """Unpack the whole batch, and prepare this rank's rows of each layer."""
    nodes = _source_nodes(clamped)
    layers = _layers(clamped)
    targets = [layer.target for layer in layers]
    parts = batch.split([math.prod(clamped.network.shapes[node]) for node in nodes + targets], dim=1)
    values = dict(zip(nodes, parts[: len(nodes)], strict=True))
    dtype = PRODUCT_DTYPES[clamped.precision]

    problems = []
    for layer, errors in zip(layers, parts[len(nodes) :], strict=True):
        count = _rows_of_a_rank(layer, group)
        rows = slice(group.rank * count, (group.rank + 1) * count)
        weight = layer.weight[rows]
        inputs = [
            times(f.apply(values[node]), layer.weight_factor)
            for node, f in zip(layer.sources, layer.source_activations, strict=True)
        ]
        if layer.bias is not None:
            weight = torch.cat([weight, layer.bias[rows, None]], dim=1)
            inputs.append(batch.new_ones(len(batch), 1))
        layer_step_size = step_size * layer.precision_weight
        sources = torch.cat(inputs, dim=1)
        problem = gram_learning.set_up(
            weight, sources, errors[:, rows], layer.activation, dtype, steps, layer_step_size
        )
        problems.append(problem)
    return problems


@as_graph
def _pack_changes(
    clamped: ClampedNetwork, group: Communicator, problems: Sequence[Problem], step_size: Scalar
) -> Tensor:
    """Return the changes of this rank's rows as one vector.

    They are padded to one length on every rank, so that applying them takes one operation a layer, however many ranks.
    """
    padded = []
    for layer, problem in zip(_layers(clamped), problems, strict=True):
        change = gram_learning.weight_change(problem, step_size * layer.precision_weight)
        missing_rows = _rows_of_a_rank(layer, group) - len(change)
        padded.append(F.pad(change, (0, 0, 0, missing_rows)).flatten())
    return torch.cat(padded)


@as_graph
def _apply_changes(clamped: ClampedNetwork, group: Communicator, by_rank: Tensor) -> None:
    """Add to the weights what `_pack_changes` returned on each rank, which is one row of `by_rank`."""
    layers = _layers(clamped)
    widths = [layer.weight.shape[1] + int(layer.has_bias) for layer in layers]
    lengths = [_rows_of_a_rank(layer, group) * width for layer, width in zip(layers, widths, strict=True)]
    for layer, width, padded in zip(layers, widths, by_rank.split(lengths, dim=1), strict=True):
        rows, columns = layer.weight.shape
        change = padded.reshape(-1, width)[:rows]
        layer.weight.add_(change[:, :columns])
        if layer.bias is not None:
            layer.bias.add_(change[:, -1])
