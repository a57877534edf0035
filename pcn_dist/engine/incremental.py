"""Incremental predictive coding: the latents and the weights both step from each snapshot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, repeat, unrolled
from pcn_dist.engine.batch import Accumulated
from pcn_dist.engine.learning_steps import step_weights
from pcn_dist.inference.nodes import Clamps, Scalar
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.network.rules.network_inference import NetworkInference
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.network.rules.start import begin_again
from pcn_dist.network.rules.state import InferenceState

if TYPE_CHECKING:
    from pcn_dist.engine.engine import Engine


def train_while_settling(
    engine: "Engine", clamps: Clamps, sizes: Sequence[int], scale: float, rate: Scalar, earlier: Accumulated
) -> tuple[Accumulated, Tensor]:
    plan = engine.plan(clamps)
    assert isinstance(plan, NetworkInference)
    with engine.timed("learning"):
        state, first = plan.start(clamps)
        fixed, steps = (engine, plan, scale, rate), engine.inference.steps
        if engine.optimizer.can_be_traced:
            state, columns = repeat(_step, fixed, state, steps, 3 * plan.cost)
        else:
            state, columns = unrolled(_step, fixed, state, steps)
        settled = plan.finish(state, first, columns, None)
    return Accumulated((), settled.stats, settled.detach()), engine.group.sum(engine.metrics(settled.stats))


def _step(
    engine: "Engine", plan: NetworkInference, scale: Scalar, rate: Scalar, state: InferenceState
) -> tuple[InferenceState, list[Tensor]]:
    moved, row = as_graph(NetworkInference.step)(plan, state)
    like = state.caches[0].mean
    step_weights(engine, [SettledNetwork(plan.clamped, state, InferenceStats(like, like))], scale, rate)
    return as_graph(begin_again)(plan.clamped, moved), row
