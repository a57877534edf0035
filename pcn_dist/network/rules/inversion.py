"""`inference.method: inversion`: dynamic inversion, which settles a feed-forward network in a few layer-local steps.

Let u = E / size² be a latent's weighted error, and J the Jacobian of its prediction f. The equilibria are where

    u[l] = J[l + 1]ᵀ u[l + 1]        x[l] = f[l](x[l - 1]) + size² u[l]        u[top] = -β ∇loss(x[top])

Descent on the states solves the first equation for x, which is badly conditioned. Here each equation sets its own left
side. A step is two *sweeps*, in which the layers take turns and each reads only its neighbours:

1. Down from the label, each latent's u becomes its feedback from the predictions that read it. Only a *top* latent,
   which the label's prediction reads, needs a rate. It finds one for each sample from its own last two moves.
2. Up from the input, each latent moves to its prediction plus its new error.

The weights learn on the last sweep down, from its errors and the activations that it saw. So K steps of training are K
sweeps down with K - 1 sweeps up between them, and one step is exactly backprop.

The dynamics are those of Meulemans et al., "The least-control principle for learning at equilibrium" (2022), who move
all layers at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, repeat, stack_rows
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps
from pcn_dist.inference.secant_rate import TopSignal, follow_feedback
from pcn_dist.network.network import Network
from pcn_dist.network.rules import error_descent
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.network_inference import AtStart, NetworkInference
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.network.rules.state_descent import measure
from pcn_dist.numerics.rows import add_to, plus

# A compiled graph holds this many times the usual steps. Each call of one takes in tensors of every layer, which in a
# deep and narrow network takes as long as a step.
_LONGER_GRAPHS = 4


class SweptDown(NamedTuple):
    """The result of a sweep down."""

    errors: dict[str, Tensor]  # the new error of each latent that has one
    tops: dict[str, TopSignal]  # what each top latent needs for its next rate


def sweep_down(clamped: ClampedNetwork, state: InferenceState) -> SweptDown:
    """Pass the label's error down, from each prediction to the latents that it reads. No latent moves."""
    swept = SweptDown(errors={}, tops={})
    if LABEL in clamped.outputs:  # nothing pulls
        return swept
    top_latents = clamped.terms[clamped.label_term].reads
    feedbacks: dict[str, Tensor] = {}
    for index in reversed(clamped.sources_first):
        term = clamped.terms[index]
        node = term.target.node
        if not term.predicts_free_node:
            u = plus(None, state.weighted_error(index), factor=term.weight)
        elif node in feedbacks:
            u = feedbacks.pop(node)  # it is complete: all that read the node have had their turn
            if node in top_latents:
                swept.tops[node] = follow_feedback(state.memory.get(node), u)
                u = swept.tops[node].signal
            swept.errors[node] = _unweighted(u, state.caches[index].precision, term.weight)
        else:
            u = None  # no path leads from this latent to the label
        if u is None:
            continue
        for source, feedback in term.feed_back(state.errors[index], u, state.initial, to=clamped.free):
            add_to(feedbacks, source.node, feedback)
    return swept


def sweep_up(clamped: ClampedNetwork, state: InferenceState, swept: SweptDown) -> InferenceState:
    """Move each latent, from the input up, to its prediction plus the error that the sweep down gave it.

    The result does not depend on where the latents were, so `state` may be any earlier one of the batch.
    """
    state = state._replace(memory=swept.tops)
    return error_descent.move_to(clamped, state, swept.errors, clamped.free, clamped.active)


def for_learning(clamped: ClampedNetwork, state: InferenceState, swept: SweptDown) -> InferenceState:
    """Return the state that a sweep down saw, made to learn from the errors of that sweep.

    Learning acts on E + λ. So the multiplier λ is the new error less the one at the latents, which still holds when
    `learning.steps` measures E again under new weights.
    """
    multipliers: list[Tensor | None] = [None] * len(clamped.terms)
    for index in clamped.active:
        term = clamped.terms[index]
        if term.predicts_free_node:
            multipliers[index] = plus(swept.errors.get(term.target.node), state.errors[index].value, factor=-1)
    return measure(clamped, state._replace(multipliers=multipliers, memory={}), clamped.inactive)


def _unweighted(u: Tensor, precision: Tensor | None, weight: float) -> Tensor:
    """Return the error E for which u = weight * precision * E."""
    error = u if precision is None else u / precision
    return error if weight == 1 else error / weight


@dataclass(frozen=True, eq=False)
class InversionInference(NetworkInference):
    """The inference loop under dynamic inversion.

    The last sweep up changes no gradient, so it is made only for the residual or the record of the latents. Without it
    the latents and the energies are those that the last sweep down saw.
    """

    def __post_init__(self) -> None:
        if INPUT in self.clamped.free:
            raise InputError(
                "inference.method inversion derives every latent from the input, so it needs one. To infer the input, "
                "use inference.method state or error."
            )

    @property
    def cost(self) -> int:
        """The size of one step's graph, understated so that graphs hold more steps."""
        return math.ceil(super().cost / _LONGER_GRAPHS)

    def _settle(self, clamps: Clamps) -> SettledNetwork:
        steps = self.clamped.config.steps
        if steps == 0:
            return super()._settle(clamps)
        start, first = self.start(clamps)
        # The errors alone determine the latents, so only they pass from step to step. A whole state has so many tensors
        # that handing it from one compiled graph to the next would take longer than the step.
        swept, columns = repeat(InversionInference._sweep_up_and_down, (self, start), None, steps - 1, self.cost)
        return self._take_last_step(start, swept, first, columns)

    def _sweep_up_and_down(
        self, start: InferenceState, swept: SweptDown | None
    ) -> tuple[SweptDown | None, list[Tensor]]:
        """Return the next sweep down and, if energies are tracked, the row of the state that it saw."""
        state = start if swept is None else sweep_up(self.clamped, start, swept)
        row = self._row(self.clamped, state) if self.track_energy else []
        return sweep_down(self.clamped, state), row

    @as_graph
    def _take_last_step(
        self, start: InferenceState, swept: SweptDown | None, first: AtStart, columns: Sequence[Tensor]
    ) -> SettledNetwork:
        clamped = self.clamped
        state = start if swept is None else sweep_up(clamped, start, swept)
        if self.track_energy:
            last = stack_rows([self._row(clamped, state)])
            columns = [torch.cat(parts) for parts in zip(columns, last, strict=True)] if columns else last
        swept = sweep_down(clamped, state)
        learning_state = for_learning(clamped, state, swept)
        if self.residual or self.record:
            state = sweep_up(clamped, state, swept)
        return self.finish(state, first, columns, None)._replace(learning_state=learning_state)


def check_inversion(network: Network, inference: InferenceConfig) -> None:
    """Raise an `InputError` if dynamic inversion cannot serve this explicit network."""
    if not network.is_discriminative or inference.starts_from_noise(network.starts_from_noise):
        raise InputError(
            f"inference.method inversion needs a feed-forward pass from input to {LABEL}: "
            "a discriminative model with a forward start."
        )
    if network.latent_priors:
        raise InputError(
            "inference.method inversion sets each error to its feedback from above, so it takes no model.priors."
        )
    if any(prediction.error_model for node in network.latents for prediction in network.predictors(node)):
        raise InputError("inference.method inversion needs a squared error on every latent.")
