"""Chooses the fastest way to run inference on a batch.

A *plan* is an object whose `settle` runs inference. Two fast paths can speed up an explicit network's: stacking, which
computes layers of one shape in one batched product, and the Gram forms, which multiply by a small Gram matrix in place
of a weight and its transpose. Both give the results of the plain form.
"""

from pcn_dist.engine.module.inference import HookedPlan
from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.network.fast_paths.gram_inference import with_gram_forms
from pcn_dist.network.fast_paths.stacking import stacked
from pcn_dist.network.network import Network
from pcn_dist.network.rules.clamped_network import clamp_network
from pcn_dist.network.rules.inversion import InversionInference
from pcn_dist.network.rules.network_inference import NetworkInference
from pcn_dist.numerics.products import Precision

Plan = NetworkInference | HookedPlan


def plan_for(
    network: Network,
    inference: InferenceConfig,
    learning: LearningConfig,
    precision: Precision,
    clamps: Clamps,
    *,
    track_energy: bool = False,
    record: bool = False,
    residual: bool = False,
) -> Plan:
    """Return the fastest plan for batches that clamp the same nodes as `clamps`, and have its size.

    Args:
        network: The network to settle.
        inference: How the latents move.
        learning: Decides what a nudge in the clamps means, and whether there is any inference at all.
        precision: The type in which products are computed.
        clamps: An example of the batches.
        track_energy: Whether to measure the energy after every step.
        record: Whether to keep the latents of every step.
        residual: Whether to measure the latents' gradient before and after inference.
    """
    is_backprop = learning.rule == "backprop"
    if is_backprop:
        inference = InferenceConfig(steps=0)
    if isinstance(network, HookedNetwork):
        return HookedPlan(
            network, inference, learning, precision, track_energy=track_energy, record=record, residual=residual
        )

    clamped = clamp_network(network, inference, learning, precision, clamps.fixed, clamps.initial)
    if inference.method == "inversion":
        return InversionInference(clamped, clamped, track_energy=track_energy, record=record, residual=residual)

    is_layer_by_layer = inference.method == "error" or is_backprop
    allows_fast_paths = not is_layer_by_layer and not inference.tolerance and clamped.solver.is_elementwise

    limits_reach = learning.reach and learning.nudges_loss
    if allows_fast_paths and inference.order == "together" and not limits_reach:
        clamped = stacked(clamped)

    loop = clamped  # the form in which the steps run
    if allows_fast_paths and not learning.incremental and not inference.relative:
        is_masked = clamps.known is not None
        loop = with_gram_forms(clamped, len(clamps.example), is_masked, record)
    return NetworkInference(clamped, loop, track_energy=track_energy, record=record, residual=residual)
