"""How the engine, and the code above it, deals with an explicit network: one whose predictions are listed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.engine.adapters.checks import check_explicit_inference, why_gates_stay
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.module.inference import ModuleInference
from pcn_dist.network.fast_paths.gram_inference import with_gram_forms
from pcn_dist.network.fast_paths.stacking import stacked
from pcn_dist.network.network import Network
from pcn_dist.network.rules.clamped_network import clamp_network
from pcn_dist.network.rules.inversion import InversionInference
from pcn_dist.network.rules.network_inference import NetworkInference
from pcn_dist.numerics.products import Precision

Plan = NetworkInference | ModuleInference
Keys = Mapping[str, Any]


class PlanOptions(NamedTuple):
    """What a plan measures, and what its result is for. `plan_for` describes each."""

    track_energy: bool
    record: bool
    residual: bool
    learns_once: bool


class NetworkAdapter:
    """The answers for an explicit network. `ModuleAdapter` overrides them for a hooked model."""

    # Whether the network is a user's own `nn.Module`, which may draw random numbers and leave weights unused.
    wraps_model = False
    # The steps of `pcn_dist.infer`, where they differ from those of training.
    steps_of_infer: int | None = 50

    def __init__(self, network: Network) -> None:
        self.network = network

    def with_defaults(self, inference: Keys, learning: Keys) -> tuple[Keys, Keys]:
        """Fill in the keys whose defaults differ, for this kind of network, from the config's."""
        return inference, learning

    def check_inference(self, inference: InferenceConfig) -> None:
        """Refuse the options of inference that this network cannot take."""
        check_explicit_inference(self.network, inference)

    def check_learning(self, learning: LearningConfig) -> None:
        """Refuse the options of learning that this kind of network cannot take."""

    def idle_keys(self, inference: InferenceConfig, learning: LearningConfig) -> dict[str, tuple[str, ...]]:
        """Map a cause to the keys that it leaves without effect on this network, as `keys_made_idle` does on all."""
        cause = why_gates_stay(self.network, inference, learning) if inference.hold_gates else None
        return {} if cause is None else {cause: ("inference.hold_gates",)}

    def prepare_training(self) -> None:
        """Find out, once, what a training step will need to know of the network."""

    def check_batch(self, clamps: Clamps, micro_batch: int | None) -> None:
        """Refuse a caller's batch on which training would not do what they mean."""

    def plan(
        self,
        inference: InferenceConfig,
        learning: LearningConfig,
        precision: Precision,
        clamps: Clamps,
        options: PlanOptions,
    ) -> Plan:
        """Return the fastest plan for batches like `clamps`.

        Two fast paths give the results of the plain form sooner. Stacking computes layers of one shape in one batched
        product. The Gram forms multiply by a small Gram matrix in place of a weight and its transpose.
        """
        measured = {"track_energy": options.track_energy, "record": options.record, "residual": options.residual}
        clamped = clamp_network(self.network, inference, learning, precision, clamps.fixed, clamps.initial)
        if inference.method == "inversion":
            return InversionInference(clamped, clamped, **measured)

        is_layer_by_layer = inference.method == "error" or learning.rule == "backprop"
        allows_fast_paths = not is_layer_by_layer and not inference.tolerance and clamped.solver.is_elementwise

        limits_reach = learning.reach and learning.nudges_loss
        if allows_fast_paths and inference.order == "together" and not limits_reach:
            clamped = stacked(clamped)

        loop = clamped  # the form in which the steps run
        if allows_fast_paths and not learning.incremental and not inference.relative:
            is_masked = clamps.known is not None
            loop = with_gram_forms(clamped, len(clamps.example), is_masked, options.record)
        return NetworkInference(clamped, loop, **measured)

    def label_values(self, targets: Tensor) -> Tensor:
        """Return what the label is clamped to, for a loader's targets: class numbers become one-hot rows."""
        if not targets.is_floating_point():
            # F.one_hot would read the numbers back from the device to check them.
            classes = torch.arange(self.network.shapes[LABEL][0], device=targets.device)
            targets = targets[:, None] == classes
        return targets.to(next(self.network.parameters()).dtype)

    def cross_entropies(self) -> set[str]:
        """Return the names of those errors at the label that are cross-entropies."""
        activations = [each.activation for each in self.network.predictions.values() if each.target == LABEL]
        return {activation.name for activation in activations if activation.cross_entropy}

    def depends_on_grouping(self) -> bool:
        """Whether it matters which samples pass together, as it does to batch norm and to dropout's masks."""
        return False

    def running_statistics(self) -> list[Tensor]:
        """Return the buffers that a training step changes."""
        return []

    def advance_statistics(self, summed_moves: Tensor) -> None:
        """Move those buffers by the mean of how the micro-batches of all ranks moved them."""

    def layout_id(self) -> int | None:
        """Return a number that changes when the latents have been found anew, as after pruning."""
        return None
