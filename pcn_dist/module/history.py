"""Follows a hooked model through inference, and notes the energies, and if asked the latents, after each step."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Nodes
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.loss.settle import Observer, Point
from pcn_dist.module.closure import LabelLoss
from pcn_dist.numerics.rows import add_to, at_steps


class History(Observer):
    """Sets each pass up as its closure needs, and notes the points of inference that will be asked for.

    Args:
        closure: What inference calls.
        config: The `inference` keys.
        moves: How many steps move the latents.
        tracks_energy: Whether to note every point, and not only the first and the last.
        records_latents: Whether to keep the latents too.
        measures_residual: Whether to fill `squared_gradients`.

    Attributes:
        true_losses: The loss against the labels as they were given, before and after inference.
        squared_gradients: The squared norm of the energy's gradient, likewise.
    """

    needs_predictions = True

    def __init__(
        self,
        closure: LabelLoss,
        config: InferenceConfig,
        moves: int,
        *,
        tracks_energy: bool,
        records_latents: bool,
        measures_residual: bool,
    ) -> None:
        self.true_losses: list[Tensor] = []
        self.squared_gradients: list[Tensor] = []
        self._closure = closure
        self._config = config
        self._moves = moves
        self._tracks_energy = tracks_energy
        self._records_latents = records_latents
        self._measures_residual = measures_residual
        # Each is by step.
        self._error_energies: dict[int, Tensor] = {}  # [modules, rows]
        self._losses: dict[int, Tensor] = {}  # [rows]
        self._latents: dict[int, Nodes] = {}

    def around_pass(self) -> contextlib.AbstractContextManager[None]:
        return self._closure.around_passes()

    @contextlib.contextmanager
    def around_first_pass(self, runner: ForwardRunner) -> Iterator[None]:
        yield
        closure = self._closure
        if closure.output_gradient is not None:  # in fp16, the backward passes of inference must be kept in range
            follows_gradient = self._config.optimizer in ("sgd", "nesterov", "secant") and not self._config.temperature
            if not follows_gradient:
                closure.output_gradient = closure.output_gradient.at_least_one()
            runner.gradient_scale = closure.output_gradient.inference_scale()

    def before_forward(self, *, is_last: bool) -> None:
        self._closure.next_pass_learns = is_last

    def at_point(self, point: Point, step: int) -> None:
        if step in (0, self._moves) or self._tracks_energy or self._records_latents or point.method.takes_back:
            self._error_energies[step] = error_energies(point, self._closure.network.latents)
            self._losses[step] = point.losses
        if self._records_latents:
            self._latents[step] = {name: x + point.errors.get(name, 0) for name, x in point.predictions.items()}
        if step == 0:
            self._measure(point)

    def at_end(self, point: Point) -> None:
        self._measure(point)

    def _measure(self, point: Point) -> None:
        closure = self._closure
        are_labels_moved = closure.clamped_labels is not closure.labels
        losses = closure.labels.losses(closure.output) if are_labels_moved else point.losses
        self.true_losses.append(losses.sum())
        if self._measures_residual:
            self.squared_gradients.append(point.method.measure_squared_gradient())

    def results(self, last: Point) -> tuple[Tensor, dict[str, Tensor] | None]:
        """Return the energies as [points, terms], summed over the rows, and each latent as [points, rows, ...].

        Under a solver that takes steps back, each point stands for the best one so far.
        """
        energy = last.energy  # a reach fixes β only after the first point
        weighted_losses = torch.stack(list(self._losses.values())) * energy.beta
        of_errors = torch.stack(list(self._error_energies.values()))
        table = torch.cat([of_errors, weighted_losses[:, None]], dim=1)
        paths = None
        if self._records_latents:
            points = list(self._latents.values())
            paths = {name: torch.stack([point[name] for point in points]) for name in points[-1]}
        if last.method.takes_back:
            # The table is [points, terms, rows]. Rows that share one β take a step back together.
            totals = table.sum(1) if len(energy.beta) > 1 else table.sum((1, 2))[:, None]
            best = totals.nan_to_num(torch.inf).cummin(0).indices.expand(-1, table.shape[2])
            table = table.take_along_dim(best[:, None], 0)
            if paths is not None:
                paths = {name: at_steps(path, best) for name, path in paths.items()}
        return table.sum(2), paths


def error_energies(point: Point, modules: list[str]) -> Tensor:
    """Return the energy of each module's latents, as [modules, rows]."""
    by_module: dict[str, Tensor] = {}
    for latent, error in point.errors.items():
        add_to(by_module, point.forward_pass.module_of[latent], point.energy.of_error(latent, error))
    zeros = torch.zeros_like(point.losses)
    return torch.stack([by_module.get(name, zeros) for name in modules])
