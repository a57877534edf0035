"""The energy, term by term.

The functions here pass around lists with an entry for each active term, and then one for each prior. The terms' entries
lack their constant `Term.energy_factor`, which `total_energy` and `energy_table` apply at the end.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import row_sums


def batch_energies(clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
    """Return the energy of each active term and each prior, summed over the batch."""
    energies = []
    for index in clamped.active:
        term = clamped.terms[index]
        energy = term.energy(state, index)
        if energy is None:
            energy = state.example.new_zeros([len(term.names)] if term.is_stack else [])
        energies.append(energy)
    energies += [energy.sum() for energy in _prior_energies(clamped, state)]
    return energies


def sample_energies(clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
    """Return the energy of each active term and each prior, for each sample."""
    energies = [clamped.terms[index].weighted_energies(state, index) for index in clamped.active]
    energies += _prior_energies(clamped, state)
    return [row_sums(energy) for energy in energies]


def total_energy(clamped: ClampedNetwork, energies: Sequence[Tensor]) -> Tensor:
    """Add up what `sample_energies` returned."""
    return torch.stack(_with_factors(clamped, energies)).sum(0)


def energy_table(clamped: ClampedNetwork, columns: Sequence[Tensor], rows: int, like: Tensor) -> Tensor:
    """Return the energies as [rows, the network's `energy_names`], with zeros for the terms that are not active.

    Args:
        clamped: The network that they belong to.
        columns: Each entry of `batch_energies`, stacked over the rows.
        rows: How many rows there are, such as one for each step.
        like: A tensor of the table's dtype and device.
    """
    all_names = clamped.network.energy_names
    names = [name for index in clamped.active for name in clamped.terms[index].names]
    names += all_names[len(clamped.network.predictions) :]  # the priors
    blocks = _with_factors(clamped, [column.view(rows, -1) for column in columns])  # a stack has several columns
    if names == all_names:
        return torch.cat(blocks, dim=1)
    single_columns = [column for block in blocks for column in block.unbind(1)]
    column_by_name = dict(zip(names, single_columns, strict=True))
    zeros = like.new_zeros(rows)
    return torch.stack([column_by_name.get(name, zeros) for name in all_names], dim=1)


def _with_factors(clamped: ClampedNetwork, energies: Sequence[Tensor]) -> list[Tensor]:
    scaled = list(energies)
    for position, index in enumerate(clamped.active):
        scaled[position] = energies[position] * clamped.terms[index].energy_factor
    return scaled


def _prior_energies(clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
    """Return the energy of each unit of each latent that has a prior."""
    energies = []
    for node, prior in clamped.network.latent_priors.items():
        x = state.value(clamped.slices[node])
        energies.append(prior.l1 * x.abs() + prior.l2 / 2 * x.square())
    return energies
