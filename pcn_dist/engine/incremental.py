"""Incremental predictive coding: the latents and the weights both step from each snapshot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, repeat, unrolled
from pcn_dist.engine.batch import Gathered
from pcn_dist.engine.learning_steps import step_weights
from pcn_dist.inference.nodes import Clamps, Scalar
from pcn_dist.inference.stats import Trace
from pcn_dist.network.rules.network_inference import Plan
from pcn_dist.network.rules.settled import SettledCircuit
from pcn_dist.network.rules.start import begin_again
from pcn_dist.network.rules.state import State

if TYPE_CHECKING:
    from pcn_dist.engine.engine import Engine


def train_while_settling(
    engine: "Engine", clamps: Clamps, sizes: Sequence[int], scale: float, rate: Scalar, earlier: Gathered
) -> tuple[Gathered, Tensor]:
    plan = engine.plan(clamps)
    assert isinstance(plan, Plan)
    with engine.timed("learning"):
        state, first = plan.start(clamps)
        fixed, steps = (engine, plan, scale, rate), engine.inference.steps
        if engine.optimizer.can_be_traced:
            state, columns = repeat(_step, fixed, state, steps, 3 * plan.cost)
        else:
            state, columns = unrolled(_step, fixed, state, steps)
        settled = plan.finish(state, first, columns, None)
    return Gathered((), settled.trace, settled.slim()), engine.group.sum(engine.figures(settled.trace))


def _step(engine: "Engine", plan: Plan, scale: Scalar, rate: Scalar, state: State) -> tuple[State, list[Tensor]]:
    moved, row = as_graph(Plan.step)(plan, state)
    like = state.anchors[0].mean
    step_weights(engine, [SettledCircuit(plan.circuit, state, Trace(like, like))], scale, rate)
    return as_graph(begin_again)(plan.circuit, moved), row
