"""How the engine, and the code above it, deals with a hooked model. `NetworkAdapter` describes each method."""

from torch import Tensor

from pcn_dist import torch_private
from pcn_dist.engine.adapters.explicit import Keys, NetworkAdapter, Plan, PlanOptions
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.loss.checks import check_gates_are_reachable
from pcn_dist.loss.options import check_module_inference
from pcn_dist.module.defaults import with_defaults
from pcn_dist.module.fsdp.inference import ShardedInference
from pcn_dist.module.fsdp.network import ShardedNetwork
from pcn_dist.module.inference import ModuleInference
from pcn_dist.module.intent import check_labels_are_shifted
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.stages.inference import StagedInference
from pcn_dist.module.stages.network import StagedNetwork
from pcn_dist.numerics.products import Precision

_PLANS: dict[type, type[ModuleInference]] = {ShardedNetwork: ShardedInference, StagedNetwork: StagedInference}


class ModuleAdapter(NetworkAdapter):
    """The answers for a user's own `nn.Module`."""

    network: HookedNetwork
    wraps_model = True
    steps_of_infer = None

    def with_defaults(self, inference: Keys, learning: Keys) -> tuple[Keys, Keys]:
        return with_defaults(inference, learning)

    def check_inference(self, inference: InferenceConfig) -> None:
        check_module_inference(inference)
        check_gates_are_reachable(self.network.model, inference)

    def check_learning(self, learning: LearningConfig) -> None:
        self.network.check_weights()  # some may have been thawed since it was made
        if learning.incremental:
            raise InputError(
                "A hooked model keeps its graph and its statistics fixed within a batch, so it takes no "
                "learning.incremental."
            )

    def idle_keys(self, inference: InferenceConfig, learning: LearningConfig) -> dict[str, tuple[str, ...]]:
        return {}

    def prepare_training(self) -> None:
        self.network.try_stem()

    def check_batch(self, clamps: Clamps, micro_batch: int | None) -> None:
        if not self.network.is_divisible and micro_batch and micro_batch < len(clamps.example):
            raise InputError(
                "This model's batch cannot be cut into samples, as a graph cannot, so it takes no micro_batch. "
                "Accumulate over several calls of step instead."
            )
        check_labels_are_shifted(self.network, clamps)

    def plan(
        self,
        inference: InferenceConfig,
        learning: LearningConfig,
        precision: Precision,
        clamps: Clamps,
        options: PlanOptions,
    ) -> Plan:
        kind = _PLANS.get(type(self.network), ModuleInference)
        return kind(self.network, inference, learning, precision, **options._asdict())

    def label_values(self, targets: Tensor) -> Tensor:
        return targets  # they are read against the model's output

    def cross_entropies(self) -> set[str]:
        return {name for name in ("softmax", "bernoulli") if name == self.network.label_error}

    def depends_on_grouping(self) -> bool:
        dropouts = (module for module in self.network.modules() if isinstance(module, torch_private.DROPOUTS))
        return self.network.couples_samples or any(dropout.training and dropout.p for dropout in dropouts)

    def running_statistics(self) -> list[Tensor]:
        return self.network.statistics.buffers()

    def advance_statistics(self, summed_moves: Tensor) -> None:
        self.network.statistics.advance(summed_moves)

    def layout_id(self) -> int | None:
        return id(self.network.info)
