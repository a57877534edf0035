"""What inference leaves of a hooked model: its latents and errors by name, and the weights' gradients there."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT, LABEL, Nodes, Scalar
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.loss.settle import Point
from pcn_dist.module import labels
from pcn_dist.module.closure import LabelLoss
from pcn_dist.module.history import error_energies
from pcn_dist.module.network import HookedNetwork
from pcn_dist.numerics.rows import writable


@dataclass(frozen=True, eq=False)
class SettledModule:
    """A micro-batch of a hooked model after inference. It is a `Settled`, which describes each method."""

    closure: LabelLoss
    output: Tensor
    predictions: Nodes  # [rows, ...], with a row for each sample, or else one that holds them all
    latent_errors: Nodes  # shaped as the predictions; a missing one is zero
    stats: InferenceStats
    point: Point | None = None  # None with no label, or no samples
    paths: Nodes | None = field(default=None, repr=False)  # each latent at each step

    @classmethod
    def at(cls, point: Point, closure: LabelLoss, stats: InferenceStats, paths: Nodes | None) -> "SettledModule":
        """Capture a point, whose pass must be the closure's last."""
        return cls(closure, closure.output, point.predictions, point.errors, stats, point, paths)

    @property
    def network(self) -> HookedNetwork:
        return self.closure.network

    @property
    def samples(self) -> int:
        return self.closure.samples

    def backward(self, scale: Scalar) -> None:
        """Make the backward pass that learns, which adds each weight's gradient times `scale` to its `.grad`."""
        if self.point is None:
            return
        weights = self.network.learned_weights()
        for weight, total in zip(weights, writable(weight.grad for weight in weights), strict=True):
            weight.grad = total
        backward_scale = self.backward_scale(scale)
        with contextlib.ExitStack() as hooks:
            if backward_scale is not scale:
                for weight in weights:
                    hooks.enter_context(weight.register_hook(partial(_times, scale / backward_scale)))
            self.run_backward(backward_scale)

    def backward_scale(self, scale: Scalar) -> Scalar:
        """Return what to multiply the loss by for gradients times `scale`. That is `scale` itself, except in fp16."""
        if self.closure.output_gradient is None:
            return scale
        inputs = [x for node, x in self.closure.clamps.fixed.items() if node != LABEL and x.is_floating_point()]
        return self.closure.output_gradient.learning_scale([*inputs, *self.latent_errors.values()])

    def run_backward(self, loss_scale: Scalar) -> None:
        """Go backward from the settled loss times `loss_scale`."""
        assert self.point is not None
        loss = self.point.loss()
        with self.network.statistics.held(), self.point.runner.around_backward(), self.closure.around_passes():
            loss.backward(torch.ones_like(loss) * loss_scale)

    def gradients(self, scale: Scalar) -> Sequence[Tensor | None]:
        return self.added_to([None] * len(self.network.learned_weights()), scale)

    def added_to(self, totals: Sequence[Tensor | None], scale: Scalar) -> Sequence[Tensor | None]:
        """Return `totals` plus `gradients`, added in place. Each `.grad` is left as it was."""
        weights = self.network.learned_weights()
        earlier = [weight.grad for weight in weights]
        try:
            for weight, total in zip(weights, totals, strict=True):
                weight.grad = total
            self.backward(scale)
            return [None if weight.grad is None else weight.grad.to_dense() for weight in weights]
        finally:
            for weight, gradient in zip(weights, earlier, strict=True):
                weight.grad = gradient

    def recompute(self) -> "SettledModule":
        if self.point is None:
            return self
        # Under a nudged target the last layer would still flee its label, so nothing is gained by mirroring.
        point = self.point.under_current_weights(mirrors=self.closure.clamped_labels is self.closure.labels)
        return self.at(point, self.closure, self.stats, self.paths)

    def energies(self) -> Tensor:
        return self._terms().sum(1)

    def objective(self) -> Tensor:
        return self.output.new_zeros(()) if self.point is None else self.point.objective()

    def detach(self) -> "SettledModule":
        if self.point is not None:
            self.point.drop_graph()
        return self

    def value(self, node: str) -> Tensor:
        if node == INPUT:
            return self.closure.clamps.example
        if node == LABEL:
            return self.predicted(LABEL) if self.point is None else self.closure.clamped_labels.dense(self.output)
        prediction = self.predicted(node)
        return prediction + self._without_rows(self.latent_errors[node]) if node in self.latent_errors else prediction

    def predicted(self, node: str) -> Tensor:
        if node == LABEL:
            return labels.predicted(self.network, self.output)
        if node not in self.predictions:
            raise InputError(f"Nothing in this pass predicts {node}.")
        return self._without_rows(self.predictions[node])

    def latents(self) -> Mapping[str, Tensor]:
        return {node: self.value(node) for node in self.predictions}

    def errors(self) -> Mapping[str, Tensor]:
        errors = {}
        for node, prediction in self.predictions.items():
            error = self.latent_errors[node] if node in self.latent_errors else torch.zeros_like(prediction)
            errors[node] = self._without_rows(error)
        errors[LABEL] = self.value(LABEL) - self.predicted(LABEL)
        return errors

    def latents_by_step(self) -> list[Tensor] | None:
        if self.paths is None:
            return None
        return [self._without_rows(path, axis=1) for path in self.paths.values()]

    def _without_rows(self, values: Tensor, axis: int = 0) -> Tensor:
        """Drop the axis of the one row, which holds all of a latent whose samples cannot be told apart."""
        return values.squeeze(axis) if self.network.info.sample_axes is None else values

    def _terms(self) -> Tensor:
        """Return the energy as [energy_names, rows]."""
        if self.point is None:
            return self.output.new_zeros(len(self.network.energy_names), 0)
        weighted_losses = self.point.energy.beta * self.point.losses
        return torch.cat([error_energies(self.point, self.network.latents), weighted_losses[None]])


def _times(factor: Scalar, gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient * factor
