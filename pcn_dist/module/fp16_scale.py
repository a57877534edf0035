"""The factors on the loss that keep a hooked model's backward passes within fp16's range.

That range is 6e-5 to 65,504 at full precision. The gradient at the output may lie anywhere: a dense target can be in
any unit, and a fitted model's errors are tiny. A loss scaler finds its factor by overflowing, and skips those batches.
These follow from the batch itself, with no wait for the device. They are powers of two, which add no rounding.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist import torch_private

# What the gradient at the output may add up to. A weight's gradient is such a sum, times the weight's inputs.
_LARGEST_SUM = 8192.0
_TINY = 1e-20  # a gradient of zeros must not be divided by


class OutputGradient(NamedTuple):
    """The size of the loss's gradient at the model's output."""

    largest: Tensor
    total: Tensor

    @classmethod
    def measure(cls, losses_of: Callable[[Tensor], Tensor], output: Tensor) -> "OutputGradient":
        """Take the gradient of the sum of `losses_of(output)`, which does not run the model."""
        with torch.enable_grad():
            leaf = output.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(losses_of(leaf).sum(), leaf)
        sizes = gradient.abs()
        return cls(sizes.max().clamp_min(_TINY), sizes.sum().clamp_min(_TINY))

    def at_least_one(self) -> "OutputGradient":
        """Return sizes that never scale a pass up, for errors that need not be small where the gradient is."""
        return self._replace(largest=self.largest.clamp_min(1))

    def inference_scale(self) -> Tensor:
        """Return the factor for a pass that skips the weights. It makes the largest value about 1."""
        return _power_of_two_below(1 / self.largest)

    def learning_scale(self, inputs: Sequence[Tensor]) -> Tensor:
        """Return the factor for the pass that learns.

        Args:
            inputs: What may reach a weight without being normalised: the model's inputs, and the latents' errors.
        """
        norms = torch_private.foreach_norm(inputs)
        typical_sizes = [norm / max(x.numel(), 1) ** 0.5 for norm, x in zip(norms, inputs, strict=True)]
        gain = torch.stack([torch.ones_like(self.total), *typical_sizes]).nan_to_num(1, 1).max()
        return _power_of_two_below(torch.minimum(1 / self.largest, _LARGEST_SUM / (self.total * gain)))


def _power_of_two_below(value: Tensor) -> Tensor:
    return value.log2().floor().exp2()
