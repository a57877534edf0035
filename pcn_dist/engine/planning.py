"""Chooses the fastest form of a network for a batch's clamps and size."""

from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.hooked_plan import HookedPlan
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.network.fast_paths.gram_inference import with_gram_forms
from pcn_dist.network.fast_paths.stacking import stacked
from pcn_dist.network.network import Network
from pcn_dist.network.rules.clamped_network import clamp_network
from pcn_dist.network.rules.network_inference import NetworkInference
from pcn_dist.numerics.products import Precision


def plan_for(
    network: Network,
    config: InferenceConfig,
    learning: LearningConfig,
    precision: Precision,
    clamps: Clamps,
    **tracked: bool,
) -> NetworkInference | HookedPlan:
    if learning.rule == "backprop":
        config = InferenceConfig(steps=0)
    if isinstance(network, HookedNetwork):
        return HookedPlan(network, config, learning, precision, **tracked)
    clamped = clamp_network(network, config, learning, precision, clamps.fixed, clamps.initial)
    is_layer_by_layer = config.method == "error" or learning.rule == "backprop"
    if is_layer_by_layer or config.tolerance or not clamped.solver.is_elementwise:
        return NetworkInference(clamped, clamped, **tracked)
    if config.order == "together" and not (learning.reach and learning.nudges_loss):
        clamped = stacked(clamped)
    if learning.incremental or config.relative:
        return NetworkInference(clamped, clamped, **tracked)
    loop = with_gram_forms(clamped, len(clamps.example), clamps.known is not None, tracked.get("record", False))
    return NetworkInference(clamped, loop, **tracked)
