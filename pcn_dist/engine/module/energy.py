"""A hooked model's energy at one point, and its gradients. `rules/` has the same equations for a circuit.

energy = Σ |E / size|² / 2 + β loss, where E = latent - prediction

| Pass                  | The model goes on with      | One backward pass then gives      |
| descent on the errors | prediction + E              | every error's gradient            |
| descent on the states | the latent, cut from below  | every prediction's local feedback |
| learning              | the latent, cut from below  | every weight's local gradient     |
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from pcn_dist.engine.module.labels import Labels
from pcn_dist.engine.module.passes import Passes
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.numerics.rows import by_row, plus, row_sums

# In fp16, a gradient summed over more positions than this could overflow.
_FP16_POSITIONS = 4096


@dataclass
class Pass:
    """One forward pass, with its graph. `initial` is None where a latent is its prediction plus its shift."""

    deltas: Nodes
    initial: Nodes | None
    is_cut: bool
    learns: bool
    predictions: dict[str, Tensor] = field(default_factory=dict)
    leaves: dict[str, Tensor] = field(default_factory=dict)
    output: Tensor = field(init=False)
    passes: Passes = field(init=False)

    def run(self, passes: Passes, with_latents: bool = True) -> "Pass":
        # The hooks must not hold this pass: a cycle would keep its graph until the garbage is collected.
        place = partial(
            _place, self.deltas, self.initial, self.is_cut, self.predictions, self.leaves, passes.like.dtype
        )
        with torch.enable_grad():
            self.output, self.passes = passes.forward(place if with_latents else None, self.learns), passes
        return self

    def errors(self) -> dict[str, Tensor]:
        """Those that are not zero."""
        if (initial := self.initial) is None:
            return dict(self.deltas)
        gaps = {node: initial[node] - prediction.detach() for node, prediction in self.predictions.items()}
        return {node: gap + self.deltas[node] if node in self.deltas else gap for node, gap in gaps.items()}


def _place(
    deltas: Nodes,
    initial: Nodes | None,
    is_cut: bool,
    predictions: dict[str, Tensor],
    leaves: dict[str, Tensor],
    dtype: torch.dtype,
    node: str,
    prediction: Tensor,
) -> Tensor:
    if node not in leaves:  # or else a checkpoint runs it again
        shift = deltas.get(node)
        known = shift if initial is None else initial.get(node, prediction[:0])
        if known is not None and known.shape != prediction.shape:
            raise InputError(
                f"The latent {node} comes and goes, or changes its shape, as other latents move. Leave it out of at."
            )
        shift = prediction.new_zeros((), dtype=dtype).expand_as(prediction) if shift is None else shift
        predictions[node], leaves[node] = prediction, shift.detach().requires_grad_()
    if initial is not None:
        return initial[node] + leaves[node]
    return (prediction.detach() if is_cut else prediction) + leaves[node]


@dataclass(frozen=True)
class Energy:
    """What stays fixed while a micro-batch settles."""

    labels: Labels  # as they are clamped
    sizes: Nodes | None
    weight: Tensor  # of each sample's loss: β, or 1
    beta: Tensor  # what each sample's gradient is divided by

    def terms(self, errors: Nodes, losses: Tensor, modules: Mapping[str, str], names: Sequence[str]) -> Tensor:
        """[energy_names, samples]."""
        squares: dict[str, Tensor | None] = {}
        for node, error in errors.items():
            relative = error if self.sizes is None else error / self.sizes[node]
            squares[modules[node]] = plus(squares.get(modules[node]), row_sums(relative.square()))
        zeros = torch.zeros_like(losses)
        of_latents = [zeros if (own := squares.get(name)) is None else own for name in names[:-1]]
        return torch.stack([*of_latents, 2 * self.weight * losses]) / 2

    def slopes(self, at: Pass, losses: Tensor, errors: Nodes) -> dict[str, Tensor]:
        """At each latent, the gradient over β of all that lies above it. `errors` are those of a pass that is cut."""
        roots, signals = self._signals(at, losses, errors, 1.0)
        found = torch.autograd.grad(roots, list(at.leaves.values()), signals, allow_unused=True)
        return {node: slope for node, slope in zip(at.leaves, found, strict=True) if slope is not None}

    def neg_grads(self, slopes: Nodes, errors: Nodes) -> dict[str, Tensor]:
        """Minus the energy's gradient, in units of each latent's size."""
        neg_grads = {}
        for node in {**slopes, **errors}:
            size, slope = None if self.sizes is None else self.sizes[node], slopes.get(node)
            pull = None if slope is None else slope * (-by_row(self.beta, slope) * (1 if size is None else size))
            if node in errors:
                pull = plus(pull, errors[node] if size is None else errors[node] / size, -1)
            assert pull is not None
            neg_grads[node] = pull
        return neg_grads

    def gradients(
        self, at: Pass, errors: Nodes, buckets: Sequence[Sequence[Tensor]], scale: Scalar
    ) -> Iterator[Tensor]:
        """Autograd runs only what leads to a bucket's weights, and no path leads across a latent."""
        is_fp16 = at.passes.precision == "fp16"
        inner = min(1, _FP16_POSITIONS / self.labels.weights.numel()) if is_fp16 else scale
        with torch.enable_grad():
            roots, signals = self._signals(at, self.labels.losses(at.output), errors, inner)
        for bucket in buckets:
            with at.passes.hooks():
                is_last = bucket is buckets[-1]
                found = torch.autograd.grad(roots, bucket, signals, retain_graph=not is_last, materialize_grads=True)
            dense = [gradient.to_dense() for gradient in found]
            yield from torch._foreach_mul(dense, scale / inner) if is_fp16 else dense

    def _signals(self, at: Pass, losses: Tensor, errors: Nodes, scale: Scalar) -> tuple[list[Tensor], list[Tensor]]:
        over_beta = scale / self.beta
        roots, signals = [losses], [(self.weight * over_beta).expand_as(losses)]
        for node, error in errors.items():
            if (prediction := at.predictions[node]).requires_grad:
                factor = -by_row(over_beta, error) / (1 if self.sizes is None else self.sizes[node].square())
                roots.append(prediction)
                signals.append((error * factor).to(prediction.dtype))
        return roots, signals
