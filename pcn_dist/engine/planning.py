"""Chooses the *plan* for a batch: the object whose `settle` runs inference."""

from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.adapters.explicit import Plan, PlanOptions
from pcn_dist.engine.precision import precision_to_use
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import Precision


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
    learns_once: bool = False,
) -> Plan:
    """Return the fastest plan for batches that clamp the same nodes as `clamps`, and have its size.

    Args:
        network: The network to settle.
        inference: How the latents move.
        learning: Decides what a nudge in the clamps means, and whether there is any inference at all.
        precision: The type in which products are computed, unless the settings need fp32.
        clamps: An example of the batches.
        track_energy: Whether to measure the energy after every step.
        record: Whether to keep the latents of every step.
        residual: Whether to measure the latents' gradient before and after inference.
        learns_once: Whether the result serves just one gradient, as in the usual training step.
    """
    if learning.rule == "backprop":
        inference = InferenceConfig(steps=0)
    adapter = adapter_for(network)
    if LABEL in clamps.fixed or not adapter.wraps_model:  # with no label, a hooked model only makes its forward pass
        precision = precision_to_use(precision, network, inference, learning)
    options = PlanOptions(track_energy=track_energy, record=record, residual=residual, learns_once=learns_once)
    return adapter.plan(inference, learning, precision, clamps, options)
