"""Inference by gradient descent on the energy, in the errors or in the states.

| Descent on | The model goes on with | One backward pass gives | Layer-local |
| the errors | prediction + error     | the loss's gradient, through all the layers above | no |
| the states | initial value + delta  | what the layers that read a latent feed back to it | yes |

A *state* is a latent's own value. Either way the solver's variables are in the units of `energy.py`.

A latent's *feedback* is the gradient that reaches it from above. Its *multiplier* λ, under `config.multipliers`, is a
running sum of its errors that is added to the error, as in an augmented Lagrangian.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.advance import advance
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import LABEL, Nodes
from pcn_dist.inference.order import turns_of
from pcn_dist.inference.solvers import Iterate, dot, fell_by_slopes, find_solver, is_accepted, rounding_of
from pcn_dist.loss.energy import Nudge
from pcn_dist.loss.method import Method
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.numerics.rows import add_to, by_row

# A step has clearly not overshot if the slope at its end points back by less than this share of that at its start.
_SLIGHT_REVERSAL = 0.1


class Descent(Method):
    """Lets a solver move the latents down the energy's gradient.

    Args:
        noise_keys: A random integer for each row, if `config` asks for noise.
    """

    def __init__(
        self,
        runner: ForwardRunner,
        config: InferenceConfig,
        nudge: Nudge,
        *,
        tracks_gradient: bool = False,
        noise_keys: Tensor | None = None,
    ) -> None:
        super().__init__(runner, config, nudge, tracks_gradient=tracks_gradient)
        self.solver = find_solver(config)
        self._is_local = config.method == "state"
        self._noise_keys = noise_keys
        self._shapes = {latent: prediction.shape for latent, prediction in runner.last_pass.predictions.items()}
        self._initial = runner.copy_predictions() if self._is_local else None
        self._variables: Nodes = {}
        self._memory: Mapping[str, Any] = {}
        self._multipliers: dict[str, Tensor] = {}
        self._steps_done = 0
        self._first_feedbacks: Nodes | None = None
        self._start: Iterate | None = None  # of the next move
        # The loss's gradient fixes β under a reach. For descent on the errors it serves the first step too.
        if not self._is_local:
            self._first_feedbacks = self._backprop()
        elif nudge.reach:
            self._backprop()

    def sweep_down(self) -> None:
        self._steps_done += 1
        if self.config.multipliers:
            for latent, error in self.runner.last_pass.errors.items():
                add_to(self._multipliers, latent, error, factor=self.config.multipliers)  # λ += α E
        self._start = self._iterate()

    def move(self) -> None:
        rate = 1.0 if isinstance(self.config.rate, str) else self.config.rate  # under auto, the solver's own
        noise_for = partial(self._noise_for, self._steps_done)
        for latents in self._turns:
            rates = dict.fromkeys(latents, rate)
            start = self._start or self._iterate()  # each later turn needs a backward pass of its own
            self._start = None
            variables, self._memory = advance(
                self.solver, start, rates, self._memory, self._steps_done, noise_for, self.runner.losses
            )
            del start  # the forward pass should not have to hold the gradients
            self._move_to(variables)

    @property
    def takes_back(self) -> bool:
        return self.solver.takes_back

    def take_back_last_step(self, *, may_read_device: bool) -> bool:
        # With 16 bits only the gradient could judge the step, and no backward pass has followed it.
        if not (self.solver.takes_back and self._memory) or self.runner.last_pass.low_dtypes:
            return False
        last = self._with_energy({})
        best = self.solver.best(last, self._memory)
        assert best.energy is not None and last.energy is not None
        if may_read_device and torch.equal(best.energy, last.energy):
            return False
        self._move_to(best.variables)
        return True

    def acting_errors(self) -> Nodes:
        """Return each error plus its multiplier, if it has one."""
        errors = dict(self.runner.last_pass.errors)
        for latent, multiplier in self._multipliers.items():
            add_to(errors, latent, multiplier)
        return errors

    def _iterate(self) -> Iterate:
        """Measure the energy's gradient where the latents stand."""
        errors = self.acting_errors()
        feedbacks = self._first_feedbacks
        self._first_feedbacks = None
        if feedbacks is None:
            feedbacks = self.runner.backward(self.local_rule() if self._is_local else None)
        self._track_gradient(feedbacks, errors)
        neg_grads = {
            latent: self.energy.neg_grad(latent, feedbacks.get(latent), errors.get(latent))
            for latent in self._shapes
            if latent in feedbacks or latent in errors
        }
        if not self.solver.takes_back:
            return Iterate(self._variables, neg_grads)
        iterate = self._with_energy(neg_grads)
        if "best" not in self._memory:
            return iterate
        return iterate._replace(is_accepted=self._judge_step(self._memory["best"], iterate))

    def _with_energy(self, neg_grads: Nodes) -> Iterate:
        """Return the present variables with their energy, by which a solver can judge the last step."""
        energy = self.energy.total(self.runner.last_pass.errors, self.runner.losses + self.loss_offset)
        return Iterate(self._variables, neg_grads, energy, rounding_of(energy.dtype))

    def _judge_step(self, start: Iterate, end: Iterate) -> Tensor:
        """Return whether a step down the gradient at `start` should stand, from the slopes at both of its ends too."""
        if self.runner.last_pass.low_dtypes:
            return fell_by_slopes(start, end, self.energy.beta)
        start_slope = dot(start.neg_grads, start.neg_grads, self.energy.beta)
        end_slope = dot(start.neg_grads, end.neg_grads, self.energy.beta)
        # Behind a straight-through estimator, the loss does not fall as its gradient says, however short the step.
        return is_accepted(end, start) | (end_slope >= -_SLIGHT_REVERSAL * start_slope)

    def _move_to(self, variables: Nodes) -> None:
        """Make a forward pass with the latents at these variables."""
        self._variables = variables
        deltas = {}
        for latent, value in variables.items():
            unit = self.energy.unit(latent)
            deltas[latent] = value if unit is None else value * unit
        self.runner.forward(deltas, self._initial)

    @cached_property
    def _turns(self) -> list[tuple[str, ...]]:
        """The groups of latents that move together within a step."""
        wiring = self.runner.wiring
        terms = [[latent, *sources] for latent, sources in wiring.sources.items()]
        return turns_of(self.config.order, list(self._shapes), [*terms, [LABEL, *wiring.loss_sources]])

    def _noise_for(self, step: int, latent: str) -> tuple[Tensor, Tensor]:
        """Return each row's key, and a number for each unit that is counted through all the latents."""
        assert self._noise_keys is not None
        latents = list(self._shapes)
        first = sum(self._shapes[earlier][1:].numel() for earlier in latents[: latents.index(latent)])
        shape = self._shapes[latent][1:]
        units = torch.arange(first, first + shape.numel(), device=self._noise_keys.device).view(shape)
        return by_row(noise.of_step(self._noise_keys, step), units[None]), units
