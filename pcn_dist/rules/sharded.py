"""Learning by rows: each rank runs every step on its own rows of each weight, on the whole batch.

Row i of W needs only column i of the errors, so two gathers replace an all-reduce at every step.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pcn_dist.model.dense import Dense
from pcn_dist.model.network import Network
from pcn_dist.model.workspace import Precision
from pcn_dist.parallel.group import Group, length
from pcn_dist.rules.config import LearningConfig
from pcn_dist.rules.gram import descend_rows
from pcn_dist.rules.state import State


def why_not_sharded(network: Network, config: LearningConfig) -> str | None:
    """The reason that learning by rows cannot give this update, if there is one."""
    if not config.is_plain_sgd:
        return "it needs plain SGD, with no momentum or weight decay"
    if config.incremental:
        return "incremental learning moves the latents between weight steps"
    others = [name for name, prediction in network.predictions.items() if type(prediction) is not Dense]
    return f"only dense predictions have independent rows, and {others[0]} is not dense" if others else None


def learn_by_rows(
    states: Sequence[State],
    group: Group,
    batch_size: int,
    *,
    steps: int,
    rate: float,
    precision: Precision,
    track_energy: bool,
    run: Callable[..., list[Tensor]],
) -> Tensor:
    """Update the weights in place. Returns twice this rank's part of the energy: [steps, predictions]."""
    layers = [p for p in states[0].network.predictions.values() if isinstance(p, Dense)]
    sources, errors = _gather_batch(states, group, batch_size)
    owners = [_row_owners(layer, group) for layer in layers]
    changes, energies = [], []
    for layer, shares, error in zip(layers, owners, errors, strict=True):
        own = shares[group.rank]
        weight, columns = layer.weight[own], [sources[node] for node in layer.sources]
        if layer.bias is not None:
            weight = torch.cat([weight, layer.bias[own, None]], dim=1)
            columns.append(error.new_ones(len(error), 1))
        change, energy = descend_rows(
            weight,
            torch.cat(columns, dim=1),
            error[:, own],
            layer.activation,
            steps=steps,
            rate=rate * layer.precision_weight / len(error),
            precision=precision,
            track_energy=track_energy,
            run=run,
        )
        changes.append(change)
        energies.append(energy)
    _apply_everywhere(layers, owners, changes, group)
    return torch.stack(energies, dim=1)


def _row_owners(layer: Dense, group: Group) -> list[slice]:
    rows = len(layer.weight)
    if layer.activation.is_softmax:  # its rows interact, so one rank takes them all
        return [slice(0, 0)] * (group.size - 1) + [slice(0, rows)]
    return group.shares(rows)


def _gather_batch(states: Sequence[State], group: Group, batch_size: int) -> tuple[dict[str, Tensor], Sequence[Tensor]]:
    """The whole batch's sources, by node, and errors, by prediction. One collective."""
    nodes = list(dict.fromkeys(node for link in states[0].links.values() for node in link.sources))
    frames = [
        [state.value(node).flatten(1) for node in nodes] + [link.error.flatten(1) for link in state.links.values()]
        for state in states
    ]
    own = torch.cat([torch.cat(frame, dim=1) for frame in frames])
    lengths = [length(share) * len(states) for share in group.shares(batch_size)]
    columns = torch.cat(list(group.gather(own, lengths))).split([part.shape[1] for part in frames[0]], dim=1)
    return dict(zip(nodes, columns, strict=False)), columns[len(nodes) :]


def _apply_everywhere(
    layers: Sequence[Dense], owners: Sequence[Sequence[slice]], changes: Sequence[Tensor], group: Group
) -> None:
    """Add every rank's changes to the weights. One collective."""
    widths = [change.shape[1] for change in changes]
    by_rank = list(zip(*owners, strict=True))
    sizes = [[length(rows) * width for rows, width in zip(own, widths, strict=True)] for own in by_rank]
    gathered = group.gather(torch.cat([change.flatten() for change in changes]), [sum(size) for size in sizes])
    for flat, own, size in zip(gathered, by_rank, sizes, strict=True):
        for layer, rows, width, part in zip(layers, own, widths, flat.split(size), strict=True):
            change = part.view(length(rows), width)
            layer.weight[rows] += change[:, : layer.weight.shape[1]]
            if layer.bias is not None:
                layer.bias[rows] += change[:, -1]
