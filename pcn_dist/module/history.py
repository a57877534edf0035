"""The energies, and if asked the latents, that a hooked model has after each step of inference."""

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Nodes
from pcn_dist.loss.energy import Energy
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.numerics.rows import add_to, at_steps


class History:
    """Keeps a *point*, the energies and perhaps the latents, from before inference and after each step.

    Args:
        modules: The names of those that have latents. The latents of one module share a term of the energy.
        records_latents: Whether to keep the latents too.
    """

    def __init__(self, modules: list[str], *, records_latents: bool) -> None:
        self._module_names = modules
        self._records_latents = records_latents
        self._error_energies: list[Tensor] = []  # each [modules, rows]
        self._losses: list[Tensor] = []  # each [rows]
        self._latents: list[Nodes] = []

    def append(self, runner: ForwardRunner, energy: Energy) -> None:
        """Note the point of the runner's last pass."""
        last = runner.last_pass
        self._error_energies.append(
            error_energies(energy, last.errors, last.module_of, self._module_names, runner.losses)
        )
        self._losses.append(runner.losses)
        if self._records_latents:
            self._latents.append({name: x + last.errors.get(name, 0) for name, x in last.predictions.items()})

    def pop(self) -> None:
        """Forget the last point."""
        for notes in (self._error_energies, self._losses, self._latents):
            del notes[-1:]

    def results(self, energy: Energy, *, keeps_best: bool) -> tuple[Tensor, dict[str, Tensor] | None]:
        """Return the energies as [points, terms], summed over the rows, and each latent as [points, rows, ...].

        Args:
            energy: With the final β, which a reach fixes only after the first point.
            keeps_best: Whether the solver takes steps back. Each point then stands for the best one so far.
        """
        weighted_losses = torch.stack(self._losses) * energy.beta
        table = torch.cat([torch.stack(self._error_energies), weighted_losses[:, None]], dim=1)
        paths = None
        if self._records_latents:
            paths = {name: torch.stack([point[name] for point in self._latents]) for name in self._latents[-1]}
        if keeps_best:
            # The table is [points, terms, rows]. Rows that share one β take a step back together.
            totals = table.sum(1) if len(energy.beta) > 1 else table.sum((1, 2))[:, None]
            best = totals.nan_to_num(torch.inf).cummin(0).indices.expand(-1, table.shape[2])
            table = table.take_along_dim(best[:, None], 0)
            if paths is not None:
                paths = {name: at_steps(path, best) for name, path in paths.items()}
        return table.sum(2), paths


def error_energies(
    energy: Energy, errors: Nodes, module_of: dict[str, str], modules: list[str], like: Tensor
) -> Tensor:
    """Return the energy of each module's latents, as [modules, rows]. `like` has a value for each row."""
    by_module: dict[str, Tensor] = {}
    for latent, error in errors.items():
        add_to(by_module, module_of[latent], energy.of_error(latent, error))
    zeros = torch.zeros_like(like)
    return torch.stack([by_module.get(name, zeros) for name in modules])
