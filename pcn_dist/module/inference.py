"""Settles a micro-batch of a hooked model, by the methods of `pcn_dist.loss`."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.generators import GeneratorStates, seed_generators
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.loss.descent import Descent
from pcn_dist.loss.energy import Nudge
from pcn_dist.loss.forward_pass import ForwardPass, LatentSites
from pcn_dist.loss.inversion import Inversion
from pcn_dist.loss.method import Method
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.module import calling
from pcn_dist.module.closure import LabelLoss
from pcn_dist.module.history import History
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.settled import SettledModule, Training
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
        device = next(self.network.parameters()).device
        with _seeded(clamps.seed, device), self.network.statistics.held():
            if LABEL in clamps.fixed and len(clamps.example):
                return self._settle_on_labels(clamps)
            return self._predict(clamps)

    def _settle_on_labels(self, clamps: Clamps) -> SettledModule:
        closure = self._closure(clamps)
        history = History(self.network.latents, records_latents=self.record)
        sites = self._sites(closure.samples, has_latents=self.learning.rule != "backprop")
        statistics_before = self.network.statistics.values()
        closure.next_pass_learns = self._moves == 0

        runner = ForwardRunner(
            self.network.model, sites, closure, keeps_predictions=True, around_passes=closure.around_passes
        )
        with runner:
            runner.feed_forward()
            self._scale_for_fp16(closure, runner)
            first_loss = self._true_loss(closure, runner)
            method = self._method(runner, clamps)
            history.append(runner, method.energy)
            squared_gradients = [method.measure_squared_gradient()] if self.residual else []
            self._take_steps(method, closure, history)
            if self.residual:
                squared_gradients.append(method.measure_squared_gradient())

        energies, paths = history.results(method.energy, keeps_best=self._takes_back(method))
        stats = InferenceStats(
            energies=self._fit_to_table(energies),
            steps_used=energies.new_full((), self.config.steps * closure.samples),
            losses=torch.stack([first_loss, self._true_loss(closure, runner)]),
            squared_gradients=widened(torch.stack(squared_gradients)) if self.residual else None,
            positions=closure.labels.positions,
            statistics=self.network.statistics.moves_since(statistics_before, closure.dtype),
        )
        return SettledModule.after_inference(closure, Training.of(method), stats, paths)

    def _scale_for_fp16(self, closure: LabelLoss, runner: ForwardRunner) -> None:
        """In fp16, set the factor on the loss that keeps the backward passes of inference in range."""
        if closure.output_gradient is None:
            return
        errors_follow_gradient = self.config.optimizer in ("sgd", "nesterov", "secant") and not self.config.temperature
        if not errors_follow_gradient:
            closure.output_gradient = closure.output_gradient.at_least_one()
        runner.gradient_scale = closure.output_gradient.inference_scale()

    def _take_steps(self, method: Method, closure: LabelLoss, history: History) -> None:
        """Run the method to its end, and note in `history` the points that will be needed."""
        notes_every_step = self.track_energy or self.record or self._takes_back(method)
        for step in range(1, method.moves + 1):
            closure.next_pass_learns = step == method.moves
            method.step()
            if notes_every_step or step == method.moves:
                history.append(method.runner, method.energy)
        last_pass = method.runner.last_pass
        method.finish()
        if method.runner.last_pass is not last_pass:  # the last step was taken back
            history.pop()
            history.append(method.runner, method.energy)

    def _predict(self, clamps: Clamps) -> SettledModule:
        """Make the plain forward pass, in eval mode. With no label every error is zero, so nothing has to settle."""
        closure = LabelLoss(self.network, clamps, self.precision)
        closure.output = torch.zeros(0, *self.network.shapes[LABEL], dtype=closure.dtype, device=closure.device)
        sites = self._sites(closure.samples, has_latents=self.residual)
        forward_pass = ForwardPass(sites, {}, None, closure.device, keeps_predictions=True)
        if closure.samples:
            eval_mode = calling.in_mode(self.network, is_training=False)
            with eval_mode, closure.around_passes(), forward_pass.hooks(), forward_pass.running():
                closure.scores()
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

    def _closure(self, clamps: Clamps) -> LabelLoss:
        return LabelLoss(
            self.network,
            clamps,
            self.precision,
            target_nudge=None if self.learning.nudges_loss else clamps.nudge,
            label_smoothing=self.learning.label_smoothing,
            reuses_constants=self._moves > 0 and bool(self.network.reuses_constants),
        )

    def _sites(self, samples: int, *, has_latents: bool) -> LatentSites:
        names = self.network.latents if has_latents else []
        modules = {name: self.network.model.get_submodule(name) for name in names}
        sample_axes = self.network.info.sample_axes
        return LatentSites(modules, sample_axes, rows=1 if sample_axes is None else samples)

    def _method(self, runner: ForwardRunner, clamps: Clamps) -> Method:
        has_reach = self.learning.nudges_loss and clamps.nudge is not None
        nudge = Nudge(
            beta=1.0 if clamps.nudge is None else clamps.nudge,
            reach=self.learning.reach if has_reach else 0.0,
            is_shared=self.network.couples_samples,
        )
        if self.config.method == "inversion":
            return Inversion(runner, self.config, nudge, learns_on_last_sweep=self._learns_on_last_sweep)
        keys = None if clamps.keys is None else clamps.keys[: runner.sites.rows]
        may_read_device = self.may_save_passes and runner.losses.is_cpu
        return Descent(runner, self.config, nudge, noise_keys=keys, may_read_device=may_read_device)

    @property
    def _learns_on_last_sweep(self) -> bool:
        return self.config.method == "inversion" and self.learns_once and self.config.steps > 0

    @property
    def _moves(self) -> int:
        """How many steps move the latents."""
        return self.config.steps - 1 if self._learns_on_last_sweep else self.config.steps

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

    @staticmethod
    def _takes_back(method: Method) -> bool:
        return isinstance(method, Descent) and method.solver.takes_back

    @staticmethod
    def _true_loss(closure: LabelLoss, runner: ForwardRunner) -> Tensor:
        """Return the last pass's loss against the labels as they were given."""
        if closure.clamped_labels is closure.labels:
            return runner.losses.sum()
        return closure.labels.losses(closure.output).sum()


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
