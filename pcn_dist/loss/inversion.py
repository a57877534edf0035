"""Inference by dynamic inversion, in which each layer reads only its neighbours.

At an equilibrium of the energy, with J the Jacobian of a layer's prediction f,

    signal[l] = J[l + 1]ᵀ signal[l + 1]          latent[l] = f[l](latent[l - 1]) - β unit² signal[l]

and the top latent's signal is the loss's gradient. Each equation sets its own left side, one layer after another:
signals flow down, and then predictions flow up. The first way down is exactly backprop. Later ones differ from it
because the latents have moved.

The dynamics are those of Meulemans et al., "The least-control principle for learning at equilibrium" (2022), who move
all layers at once.

A latent's *feedback* is the gradient that reaches it from above, and its *signal* is what it sends on down. A *top*
latent is one that only the loss reads. `energy.py` defines its *unit*.
"""

from collections.abc import Mapping
from functools import partial

from torch import Tensor

from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.secant_rate import TopSignal, follow_feedback
from pcn_dist.loss.energy import Nudge
from pcn_dist.loss.forward_pass import Rule
from pcn_dist.loss.method import Method
from pcn_dist.loss.runner import ForwardRunner


class Inversion(Method):
    """Alternates a sweep of signals down the model with a sweep of predictions up.

    Args:
        learns_on_last_sweep: Whether the backward pass that learns is also the last step's way down.
    """

    def __init__(
        self,
        runner: ForwardRunner,
        config: InferenceConfig,
        nudge: Nudge,
        *,
        tracks_gradient: bool = False,
        learns_on_last_sweep: bool = True,
    ) -> None:
        super().__init__(runner, config, nudge, tracks_gradient=tracks_gradient)
        self._learns_on_last_sweep = learns_on_last_sweep
        self._tops: dict[str, TopSignal] | None = None  # until the first sweep
        self._signals: dict[str, Tensor] = {}  # from a sweep down until the next move

    def sweep_down(self) -> None:
        """Find each latent's new signal: its feedback or, at the top, a step toward that."""
        moved_tops: dict[str, TopSignal] = {}
        if self._tops is not None:
            feedbacks = self.runner.backward(partial(_send_on, self._tops, moved_tops, self.nudge.is_shared))
            self._track_gradient(feedbacks, self.acting_errors())
        else:
            feedbacks = self._backprop(is_tracked=self.tracks_gradient)
            for latent in self.runner.top_latents:
                kept = feedbacks[latent].clone()  # a CUDA graph's output would lapse in the next pass
                moved_tops[latent] = follow_feedback(None, kept, shares_rate=self.nudge.is_shared)
        self._tops = moved_tops
        self._signals = feedbacks | {latent: top.signal for latent, top in moved_tops.items()}
        self.runner.last_pass.release()  # a stage waits here, with many micro-batches

    def move(self) -> None:
        """Give each latent the error that sends its signal, and sweep the predictions up."""
        errors = {latent: self.energy.error_for(latent, signal) for latent, signal in self._signals.items()}
        self._signals = {}  # the forward pass should not have to hold both
        self.runner.forward(errors)

    def learning_rule(self) -> Rule:
        if self._learns_on_last_sweep:
            return partial(_send_on, self._tops or {}, {}, self.nudge.is_shared)
        return self.local_rule()


def _send_on(
    tops: Mapping[str, TopSignal], moved_tops: dict[str, TopSignal], shares_rate: bool, latent: str, feedback: Tensor
) -> Tensor:
    """Return a latent's new signal. A top latent's move is also noted in `moved_tops`."""
    if latent not in tops:
        return feedback
    moved_tops[latent] = follow_feedback(tops[latent], feedback, shares_rate=shares_rate)
    return moved_tops[latent].signal
