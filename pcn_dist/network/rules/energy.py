"""The energy of each prediction and prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import row_sums


def energy_terms(clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
    """One for each active term and each prior, summed over the batch, for `energy_table`."""
    like, energies = state.caches[0].mean, []
    for index in clamped.active:
        energy, layers = clamped.terms[index].energy(state, index), len(clamped.terms[index].names)
        energies.append(like.new_zeros([layers] if layers > 1 else []) if energy is None else energy)
    return [*energies, *(energy.sum() for energy in _of_priors(clamped, state))]


def sample_energies(clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
    """The same, for each sample."""
    energies = [clamped.terms[index].weighted_energies(state, index) for index in clamped.active]
    return [row_sums(energy) for energy in (*energies, *_of_priors(clamped, state))]


def total_energy(clamped: ClampedNetwork, energies: Sequence[Tensor]) -> Tensor:
    return torch.stack(_in_true_units(clamped, energies)).sum(0)


def energy_table(clamped: ClampedNetwork, columns: Sequence[Tensor], rows: int, like: Tensor) -> Tensor:
    """[rows, the network's `energy_names`], from each of `energy_terms` stacked over the rows."""
    wanted = clamped.network.energy_names
    names = [name for i in clamped.active for name in clamped.terms[i].names] + wanted[
        len(clamped.network.predictions) :
    ]
    parts = _in_true_units(clamped, [column.view(rows, -1) for column in columns])
    if names == wanted:
        return torch.cat(parts, dim=1)
    found = dict(zip(names, (column for part in parts for column in part.unbind(1)), strict=True))
    zeros = like.new_zeros(rows)
    return torch.stack([found.get(name, zeros) for name in wanted], dim=1)


def _in_true_units(clamped: ClampedNetwork, energies: Sequence[Tensor]) -> list[Tensor]:
    of_terms = [energy * clamped.terms[i].energy_unit for energy, i in zip(energies, clamped.active, strict=False)]
    return [*of_terms, *energies[len(of_terms) :]]


def _of_priors(clamped: ClampedNetwork, state: InferenceState) -> list[Tensor]:
    values = ((state.value(clamped.places[node]), prior) for node, prior in clamped.network.latent_priors.items())
    return [prior.l1 * x.abs() + prior.l2 / 2 * x.square() for x, prior in values]
