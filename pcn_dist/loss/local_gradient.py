"""Makes an ordinary `backward()` through a settled pass leave each weight its local gradient.

A *settled pass* is the last forward pass of inference. A weight's gradient is *local* if it comes from the error of
the next latent alone. `forward_pass.py` defines rules and the anchor.
"""

import contextlib
import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.loss.forward_pass import ForwardPass, Rule
from pcn_dist.loss.metrics import CallMetrics


@dataclass
class LearningPass:
    """The backward pass that learns, which the caller starts.

    Attributes:
        forward_pass: The settled pass.
        rule: What its latents send down.
        metrics: Is told of each latent's feedback, and of the end of the backward pass.
        open_hooks: Holds the hooks during the backward pass. Passes of one model share it, so that in a sum of their
            losses no block is computed again with two passes' latents.
    """

    forward_pass: ForwardPass
    rule: Rule
    metrics: CallMetrics | None
    open_hooks: contextlib.ExitStack

    def loss(self, settled_loss: Tensor, value: Tensor) -> Tensor:
        """Return a scalar that shows `value`, and whose backward pass is this one.

        Args:
            settled_loss: The scalar that `forward_pass` gave, with its graph.
            value: Any scalar.
        """
        return _Root.apply(settled_loss, self.forward_pass.anchor, value, self)

    def begin(self, scale: Tensor) -> None:
        """Set the latents up for a backward pass that has just reached the root with the gradient `scale`."""
        forward_pass = self.forward_pass
        forward_pass.begin_backward(self._send_down, scale.detach())
        self.open_hooks.close()
        hooks = self.open_hooks.enter_context(contextlib.ExitStack())
        hooks.enter_context(forward_pass.hooks())  # an activation checkpoint will run its blocks again
        # The backward pass may go on into an older graph of the same model, which has no latents.
        forward_pass.when_backward_ends(hooks.close)
        is_last = not torch_private.backward_retains_graph()

        def end() -> None:
            hooks.close()
            forward_pass.rule = None
            if self.metrics is not None:
                self.metrics.end_backward(scale.detach())
            if is_last:
                forward_pass.release()

        torch_private.after_backward(end)
        weakref.finalize(end, hooks.close)  # a backward pass that fails drops `end` without calling it

    def _send_down(self, latent: str, feedback: Tensor) -> Tensor:
        if self.metrics is not None:
            self.metrics.note_feedback(latent, feedback)
        return self.rule(latent, feedback)


class _Root(torch.autograd.Function):
    """The node at which the caller's backward pass enters the settled pass."""

    @staticmethod
    def forward(ctx: Any, settled_loss: Tensor, anchor: Tensor, value: Tensor, learning: LearningPass) -> Tensor:
        ctx.learning = learning
        # A gradient for the anchor makes its node run, which is how the end of this pass's graph is noticed.
        ctx.anchor_gradient = torch.zeros_like(anchor)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.learning is None:
            raise RuntimeError("This loss's graph has been freed. To go backward twice, pass retain_graph=True first.")
        if torch.is_grad_enabled():
            raise InputError(
                "The local gradient cannot be differentiated again, so leave create_graph off. "
                "Compute a gradient penalty inside the closure, as a part of its loss."
            )
        ctx.learning.begin(scale)
        if not torch_private.backward_retains_graph():
            ctx.learning = None
        return scale, ctx.anchor_gradient, None, None
