"""Settles a micro-batch of a hooked model, by `pcn_dist.loss.settle.settling`."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.generators import GeneratorStates, seed_generators
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.loss.energy import Nudge
from pcn_dist.loss.forward_pass import ForwardPass
from pcn_dist.loss.settle import Settling, count_moves, finish, settling
from pcn_dist.module import calling
from pcn_dist.module.closure import LabelLoss
from pcn_dist.module.history import History
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.settled import SettledModule
from pcn_dist.numerics.products import Precision, widened


@dataclass(frozen=True, eq=False)
class ModuleInference:
    """The plan of inference for a hooked model.

    Attributes:
        track_energy: Whether to measure the energy after every step, and not only the first and last.
        record: Whether to keep the latents of every step.
        residual: Whether to measure the latents' gradient before and after inference.
        learns_once: Whether the result serves a single gradient, whose backward pass can then end inversion.
    """

    network: HookedNetwork
    config: InferenceConfig
    learning: LearningConfig
    precision: Precision
    track_energy: bool = False
    record: bool = False
    residual: bool = False
    learns_once: bool = False
    may_save_passes: ClassVar[bool] = True  # whether the number of passes may depend on the samples

    def fits_one_graph(self, times: int = 1) -> bool:
        """Return False: a hooked model is compiled a block at a time."""
        return False

    def settle(self, clamps: Clamps) -> SettledModule:
        """Run inference. The model's running statistics and the global generators stay as they are."""
        with self._as_for(clamps):
            if LABEL in clamps.fixed and len(clamps.example):
                return finish(self._settling(LabelLoss(**self._closure_arguments(clamps))))
            return self._predict(LabelLoss(self.network, clamps, self.precision))

    @contextlib.contextmanager
    def _as_for(self, clamps: Clamps) -> Iterator[None]:
        """Give the model this micro-batch's random numbers, and put them and the running statistics back on exit."""
        device = next(self.network.parameters()).device
        with _seeded(clamps.seed, device), self.network.statistics.held():
            yield

    def _closure_arguments(self, clamps: Clamps) -> dict[str, Any]:
        return {
            "network": self.network,
            "clamps": clamps,
            "precision": self.precision,
            "target_nudge": None if self.learning.nudges_loss else clamps.nudge,
            "label_smoothing": self.learning.label_smoothing,
        }

    def _settling(self, closure: LabelLoss) -> Settling[SettledModule]:
        """Run inference with the labels clamped."""
        network = self.network
        clamps = closure.clamps
        moves = count_moves(self.config, learns_once=self.learns_once)
        sites = network.sites(closure.samples, has_latents=self.learning.rule != "backprop")
        sites = replace(sites, stem=network.stem_modules() if moves else [], edges=closure.edges)
        has_reach = self.learning.nudges_loss and clamps.nudge is not None
        nudge = Nudge(
            beta=1.0 if clamps.nudge is None else clamps.nudge,
            reach=self.learning.reach if has_reach else 0.0,
            is_shared=network.couples_samples,
        )
        history = History(
            closure,
            self.config,
            moves,
            tracks_energy=self.track_energy,
            records_latents=self.record,
            measures_residual=self.residual,
        )
        statistics_before = network.statistics.values()

        point = yield from settling(
            network.model,
            sites,
            closure,
            self.config,
            nudge,
            history,
            learns_once=self.learns_once,
            noise_keys=None if clamps.keys is None else clamps.keys[: sites.rows],
            may_read_device=self.may_save_passes and next(network.parameters()).is_cpu,
        )

        energies, paths = history.results(point)
        if paths is not None and moves < self.config.steps:  # inversion's last step learns, and moves nothing
            paths = {name: torch.cat([path, path[-1:]]) for name, path in paths.items()}
        stats = InferenceStats(
            energies=self._fit_to_table(energies),
            steps_used=energies.new_full((), self.config.steps * closure.samples),
            losses=torch.stack(history.true_losses),
            squared_gradients=widened(torch.stack(history.squared_gradients)) if self.residual else None,
            positions=closure.labels.positions,
            statistics=network.statistics.moves_since(statistics_before, closure.dtype),
        )
        return SettledModule.at(point, closure, stats, paths)

    def _predict(self, closure: LabelLoss) -> SettledModule:
        """Make the plain forward pass, in eval mode. With no label every error is zero, so nothing has to settle."""
        closure.output = torch.zeros(0, *self.network.shapes[LABEL], dtype=closure.dtype, device=closure.device)
        sites = self.network.sites(closure.samples, has_latents=self.residual)
        forward_pass = ForwardPass(sites, {}, None, closure.device, keeps_predictions=True)
        if closure.samples:
            eval_mode = calling.in_mode(self.network, is_training=False)
            with eval_mode, closure.around_passes(), forward_pass.hooks(), forward_pass.running():
                closure.predict()
        zero = closure.output.new_zeros(())
        stats = InferenceStats(
            energies=zero.new_zeros(self._table_length, len(self.network.energy_names)),
            steps_used=zero,
            losses=zero.new_zeros(2),
            squared_gradients=widened(zero.new_zeros(2)) if self.residual else None,
            positions=zero,
            statistics=self.network.statistics.no_moves(zero),
        )
        return SettledModule(closure, closure.output, forward_pass.predictions, {}, stats)

    @property
    def _table_length(self) -> int:
        """How many rows the table of energies has: one before inference, and one for each step that is reported."""
        return 1 + (self.config.steps if self.track_energy else min(self.config.steps, 1))

    def _fit_to_table(self, energies: Tensor) -> Tensor:
        """Return the energies with `_table_length` rows. Unless they are tracked, those are the first and the last.

        Inversion's last step moves nothing if it learns, and so repeats the row before.
        """
        if not self.track_energy and len(energies) > 2:
            return energies[:: len(energies) - 1]
        return energies if len(energies) == self._table_length else torch.cat([energies, energies[-1:]])


@contextlib.contextmanager
def _seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Seed the global generators, and put them back on exit. With no seed, torch's generator draws one."""
    if seed is None:
        seed = int(torch.randint(2**31, ()))
    states = GeneratorStates(device)
    seed_generators(seed, device)
    try:
        yield
    finally:
        states.restore()
