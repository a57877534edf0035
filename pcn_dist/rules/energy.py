"""The energy of each prediction and prior, and how far inference still is from its minimum."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.inference import pulls
from pcn_dist.rules.latent_steps import rate_for, with_prior
from pcn_dist.rules.link import inner
from pcn_dist.rules.state import State, value_at


def energy_terms(circuit: Circuit, state: State) -> list[Tensor]:
    """One for each active link and each prior, summed over the batch, for `energy_table`."""
    like, terms = state.anchors[0].mean, []
    for index in circuit.active:
        term, layers = circuit.links[index].energy(state, index), len(circuit.links[index].names)
        terms.append(like.new_zeros([layers] if layers > 1 else []) if term is None else term)
    for node, prior in circuit.network.latent_priors.items():
        x = value_at(circuit.places[node], state.starts, state.shifts)
        terms.append(prior.l1 * x.abs().sum() + prior.l2 / 2 * inner(x, x))
    return terms


def energy_table(circuit: Circuit, columns: Sequence[Tensor], rows: int, like: Tensor) -> Tensor:
    """[rows, the network's `energy_names`], from each of `energy_terms` stacked over the rows."""
    links, wanted = [circuit.links[index] for index in circuit.active], circuit.network.energy_names
    names = [name for link in links for name in link.names] + wanted[len(circuit.network.predictions) :]
    parts = [column.view(rows, -1) for column in columns]
    parts[: len(links)] = [part * link.energy_unit for part, link in zip(parts, links, strict=False)]
    if names == wanted:
        return torch.cat(parts, dim=1)
    found = dict(zip(names, (column for part in parts for column in part.unbind(1)), strict=True))
    zeros = like.new_zeros(rows)
    return torch.stack([found.get(name, zeros) for name in wanted], dim=1)


def squared_gradient(circuit: Circuit, state: State) -> Tensor:
    """Of what inference descends, summed over all latents and samples. Under L1, the least subgradient's."""
    found: dict[str, Tensor | None] = dict(pulls(circuit, state, circuit.together))
    for node in circuit.network.latent_priors:
        if node in circuit.free:
            found[node] = with_prior(circuit, state, node, found.get(node), rate_for(circuit, state, node))
    squares = (pull.double().square().sum() for pull in found.values() if pull is not None)
    return sum(squares, state.anchors[0].mean.new_zeros((), dtype=torch.float64))
