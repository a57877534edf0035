"""Incremental predictive coding (iPC): the weights step at every inference step, and not only after the last.

The latents and the weights both step from the same errors, so neither sees the other's move until the next step.
"""

from torch import Tensor

from pcn_dist.compiler.graphs import as_graph, repeat, unrolled
from pcn_dist.engine.learning_steps import step_weights
from pcn_dist.engine.step import StepContext, StepInputs, StepResult, pack_metrics
from pcn_dist.inference.nodes import Scalar
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.network.rules.network_inference import NetworkInference
from pcn_dist.network.rules.settled import SettledNetwork
from pcn_dist.network.rules.start import begin_again
from pcn_dist.network.rules.state import InferenceState

# The size of an incremental step's graph, in plain inference steps: it moves the latents, moves the weights, and
# measures the errors again.
INCREMENTAL_COST = 3


def train_while_settling(context: StepContext, inputs: StepInputs) -> StepResult:
    """Take `inference.steps` steps on this rank's shard, each of which moves the latents and the weights."""
    plan = context.plan(inputs.clamps)
    assert isinstance(plan, NetworkInference)  # `check_combination` refuses a hooked model
    steps = context.inference.steps
    arguments = (context, plan, inputs.scale, inputs.rate)

    with context.timed("learning"):
        state, at_start = plan.start(inputs.clamps)
        if context.updater.can_be_traced:
            state, columns = repeat(_incremental_step, arguments, state, steps, INCREMENTAL_COST * plan.cost)
        else:
            state, columns = unrolled(_incremental_step, arguments, state, steps)
        settled = plan.finish(state, at_start, columns, None)
    metrics = context.group.sum(pack_metrics(settled.stats, inputs.signal))
    return StepResult(settled.stats, settled.detach(), metrics)


def _incremental_step(
    context: StepContext, plan: NetworkInference, scale: Scalar, rate: Scalar, state: InferenceState
) -> tuple[InferenceState, list[Tensor]]:
    """Step the latents and the weights from `state`. Returns the next state, and the energies of this one."""
    moved, energies = as_graph(NetworkInference.step)(plan, state)

    # The gradients read no stats, so any tensor can stand in for them.
    placeholder = state.caches[0].mean
    before_move = SettledNetwork(plan.clamped, state, InferenceStats(placeholder, placeholder))
    step_weights(context, [before_move], scale, rate)

    return as_graph(begin_again)(plan.clamped, moved), energies
