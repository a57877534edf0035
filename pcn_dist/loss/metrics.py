"""What one call of the loss reports. All are tensors, so that nothing waits for the device."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from pcn_dist.inference.watch import DISTANCE_PER_SHARE
from pcn_dist.loss.method import Method


class CallMetrics:
    """The metrics of one settled batch, in `values`.

    The residual is the norm of the energy's gradient, over its norm before inference. Until the caller's backward pass
    has measured it where learning takes place, it is that from before the last move.

    Attributes:
        on_end: Is called after that backward pass, with these metrics and the caller's factor on the loss.
    """

    def __init__(self, method: Method) -> None:
        runner = method.runner
        self.on_end: Callable[[CallMetrics, Tensor], None] = lambda metrics, scale: None
        self._energy = method.energy
        self._errors = method.acting_errors()
        self._squares: list[Tensor] = []
        self.first_square: Tensor | None = None
        self._first_residual: Tensor | None = None  # after one move, if another has followed
        self._first_share = method.first_share
        zero = runner.losses.new_zeros(())
        self.values = {"residual": zero + 1, "settled_loss": runner.losses.sum(), "beta": zero}
        if method.squared_gradients:
            self._read_inference(method)
        for latent in runner.last_pass.module_of:
            error = runner.last_pass.errors.get(latent)
            self.values[f"energy/{latent}"] = zero if error is None else self._energy.of_error(latent, error).sum()

    def note_feedback(self, latent: str, feedback: Tensor) -> None:
        """Add one latent's part of the gradient, as the caller's backward pass reaches it."""
        if self.first_square is not None:
            self._squares.append(self._energy.squared_gradient(latent, feedback.detach(), self._errors.get(latent)))

    def end_backward(self, scale: Tensor) -> None:
        """Put in the residual that the caller's backward pass has measured."""
        if self.first_square is not None and self._squares:
            self.values["residual"] = ratio_of_norms(torch.stack(self._squares).sum(), self.first_square)
        self._squares = []
        self.on_end(self, scale)

    def release(self) -> None:
        """Drop the latents' errors, once no backward pass is to come."""
        self._errors = {}

    def rough_distance(self) -> Tensor:
        """Return a rough estimate of the update's distance from backprop's.

        The residual after one move is how far that move has changed backprop's gradient at the latents. In 16 bits
        rounding does that too, so the share of the loss that the errors absorb also counts.
        """
        distance = self.values["residual"] if self._first_residual is None else self._first_residual
        if self._first_share is None:
            return distance
        share = (self.values["beta"] * self._first_share).abs()
        return torch.minimum(distance, DISTANCE_PER_SHARE * share)

    def _read_inference(self, method: Method) -> None:
        first = method.squared_gradients[0]
        self.first_square = method.total(first)
        self.values["beta"] = self._energy.beta.sum()
        self.values["residual"] = ratio_of_norms(method.total(method.squared_gradients[-1]), self.first_square)
        if len(method.squared_gradients) > 1:
            self._first_residual = ratio_of_norms(method.total(method.squared_gradients[1]), self.first_square)
        if method.config.method == "error":
            # Its learning pass measures the gradient in the states, which at first only the top latents feel.
            tops = method.runner.wiring.top_latents
            self.first_square = method.total({latent: first[latent] for latent in first if latent in tops})


def combined(by_prefix: Mapping[str, Sequence[CallMetrics]]) -> dict[str, Tensor]:
    """Return the metrics of several calls as one, but for the settled loss. A prefix goes before its latents' names."""
    calls = [call for calls in by_prefix.values() for call in calls]
    if not calls:
        return {}
    residuals = torch.stack([call.values["residual"] for call in calls])
    first_squares = torch.stack([call.first_square for call in calls if call.first_square is not None] or [*residuals])
    values = {
        "residual": ratio_of_norms((residuals.square() * first_squares).sum(), first_squares.sum()),
        "beta": torch.stack([call.values["beta"] for call in calls]).abs().mean(),
    }
    for prefix, of_prefix in by_prefix.items():
        for key in (key for key in of_prefix[0].values if key.startswith("energy/")):
            energies = torch.stack([call.values[key] for call in of_prefix])
            values[key.replace("/", f"/{prefix}", 1)] = energies.mean()
    return values


def ratio_of_norms(last_square: Tensor, first_square: Tensor) -> Tensor:
    """Return one norm over another, given their squares, or 0 if the second is 0."""
    return torch.where(first_square == 0, 0, (last_square / first_square).sqrt())
