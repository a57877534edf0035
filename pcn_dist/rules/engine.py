"""What stays the same from one training batch to the next."""

from collections.abc import Hashable
from dataclasses import replace

from torch.optim import Optimizer

from pcn_dist.config.settings import refuse
from pcn_dist.model.network import Network
from pcn_dist.model.products import Precision
from pcn_dist.parallel.clock import Clock
from pcn_dist.parallel.group import Group
from pcn_dist.rules.compiling import Compiler
from pcn_dist.rules.config import InferenceConfig, LearningConfig, check_combination
from pcn_dist.rules.planning import plan_for
from pcn_dist.rules.running import Runner
from pcn_dist.rules.settling import Notes, Plan
from pcn_dist.rules.shortcuts.rows import can_learn_by_rows
from pcn_dist.rules.shortcuts.shared_optimizer import SharedUpdate
from pcn_dist.rules.state import Clamps
from pcn_dist.rules.updates import TorchUpdate, Update


class Engine:
    def __init__(
        self,
        network: Network,
        inference: InferenceConfig,
        learning: LearningConfig,
        precision: Precision = "fp32",
        *,
        group: Group | None = None,
        clock: Clock | None = None,
        compile: bool = False,
        track_energy: bool = True,
        optimizer: Optimizer | None = None,
    ) -> None:
        check_combination(network, inference, learning)
        refuse(not network.learned_weights(), "The model has no weights to learn.")
        self.network, self.learning, self.precision = network, learning, precision
        self.is_backprop = learning.rule == "backprop"
        self.inference = replace(inference, steps=0, rate=1.0, tolerance=0.0) if self.is_backprop else inference
        self.group, self.clock, self.track_energy = group or Group(), clock or Clock(is_on=False), track_energy
        self.run = Compiler(network) if compile else Runner()
        is_shared = learning.sync == "sharded" and self.group.size > 1 and optimizer is None
        wants_rows = is_shared or (self.group.size == 1 and learning.steps > 1 and optimizer is None)
        self.by_rows = wants_rows and can_learn_by_rows(network, inference, learning)
        if optimizer is not None:
            self.update: Update = TorchUpdate(
                network, LearningConfig(wire=learning.wire), self.group, self.run, optimizer
            )
        else:
            is_flat = all(weight.is_contiguous() for weight in network.learned_weights())
            kind = SharedUpdate if is_shared and is_flat and not self.by_rows else Update
            self.update = kind(network, learning, self.group, self.run)
        self._plans: dict[Hashable, Plan] = {}

    def plan(self, clamps: Clamps) -> Plan:
        key = (tuple(clamps.fixed), tuple(clamps.starts), len(clamps.example), clamps.known is None)
        if key not in self._plans:
            self._plans[key] = plan_for(
                self.network,
                self.inference,
                self.precision,
                clamps,
                Notes(energies=self.track_energy),
                may_stack=not self.is_backprop,
                weights_are_fixed=not self.learning.incremental,
            )
        return self._plans[key]
