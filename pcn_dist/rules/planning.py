"""Chooses the fastest form of a network for a batch's clamps and size."""

from pcn_dist.model.network import Network
from pcn_dist.model.products import Precision
from pcn_dist.rules.circuit import plain_circuit
from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.settling import Notes, Plan
from pcn_dist.rules.shortcuts.gram_inference import with_gram_forms
from pcn_dist.rules.shortcuts.stacking import stacked
from pcn_dist.rules.state import Clamps


def plan_for(
    network: Network,
    config: InferenceConfig,
    precision: Precision,
    clamps: Clamps,
    notes: Notes,
    may_stack: bool = True,
    weights_are_fixed: bool = True,
) -> Plan:
    circuit = plain_circuit(network, config, precision, clamps.fixed, clamps.starts)
    if config.method == "error" or config.tolerance:  # layer after layer, or on ever fewer samples
        return Plan(circuit, circuit, notes)
    if may_stack and config.order == "together":
        circuit = stacked(circuit)
    if not weights_are_fixed:
        return Plan(circuit, circuit, notes)
    loop = with_gram_forms(circuit, len(clamps.example), clamps.known is not None, notes.latents)
    return Plan(circuit, loop, notes)
