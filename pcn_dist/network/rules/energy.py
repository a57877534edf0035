"""The energy of each prediction and prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.network.rules.clamped_network import Circuit
from pcn_dist.network.rules.state import State
from pcn_dist.numerics.rows import row_sums


def energy_terms(circuit: Circuit, state: State) -> list[Tensor]:
    """One for each active term and each prior, summed over the batch, for `energy_table`."""
    like, energies = state.anchors[0].mean, []
    for index in circuit.active:
        energy, layers = circuit.terms[index].energy(state, index), len(circuit.terms[index].names)
        energies.append(like.new_zeros([layers] if layers > 1 else []) if energy is None else energy)
    return [*energies, *(energy.sum() for energy in _of_priors(circuit, state))]


def sample_energies(circuit: Circuit, state: State) -> list[Tensor]:
    """The same, for each sample."""
    energies = [circuit.terms[index].weighted_energies(state, index) for index in circuit.active]
    return [row_sums(energy) for energy in (*energies, *_of_priors(circuit, state))]


def total_energy(circuit: Circuit, energies: Sequence[Tensor]) -> Tensor:
    return torch.stack(_in_true_units(circuit, energies)).sum(0)


def energy_table(circuit: Circuit, columns: Sequence[Tensor], rows: int, like: Tensor) -> Tensor:
    """[rows, the network's `energy_names`], from each of `energy_terms` stacked over the rows."""
    wanted = circuit.network.energy_names
    names = [name for i in circuit.active for name in circuit.terms[i].names] + wanted[
        len(circuit.network.predictions) :
    ]
    parts = _in_true_units(circuit, [column.view(rows, -1) for column in columns])
    if names == wanted:
        return torch.cat(parts, dim=1)
    found = dict(zip(names, (column for part in parts for column in part.unbind(1)), strict=True))
    zeros = like.new_zeros(rows)
    return torch.stack([found.get(name, zeros) for name in wanted], dim=1)


def _in_true_units(circuit: Circuit, energies: Sequence[Tensor]) -> list[Tensor]:
    of_terms = [energy * circuit.terms[i].energy_unit for energy, i in zip(energies, circuit.active, strict=False)]
    return [*of_terms, *energies[len(of_terms) :]]


def _of_priors(circuit: Circuit, state: State) -> list[Tensor]:
    values = ((state.value(circuit.places[node]), prior) for node, prior in circuit.network.latent_priors.items())
    return [prior.l1 * x.abs() + prior.l2 / 2 * x.square() for x, prior in values]
