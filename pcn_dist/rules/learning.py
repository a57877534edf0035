"""Learning: the weights descend the energy while the latents stay fixed."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.model.network import LABEL, Network
from pcn_dist.model.workspace import Precision
from pcn_dist.parallel.group import Group
from pcn_dist.rules.config import InferenceConfig, LearningConfig
from pcn_dist.rules.descent import Descent
from pcn_dist.rules.gradients import Gradients
from pcn_dist.rules.gram import run_steps
from pcn_dist.rules.optimizers import make_optimizers
from pcn_dist.rules.sharded import learn_by_rows, why_not_sharded
from pcn_dist.rules.state import State, energy_trace, weigh_energies


class Learner:
    """Updates one network, batch after batch. Every rank makes the same update."""

    def __init__(
        self, network: Network, config: LearningConfig, precision: Precision, group: Group | None = None
    ) -> None:
        self.network, self.config, self.precision = network, config, precision
        self.group = group or Group()
        self.run_steps: Callable[..., list[Tensor]] = run_steps
        wants_rows = config.sync == "sharded" if self.group.size > 1 else config.steps > 1
        self.by_rows = wants_rows and why_not_sharded(network, config) is None

    @cached_property
    def gradients(self) -> Gradients:
        return Gradients(self.network, self.group, bf16_wire=self.config.wire == "bf16")

    @cached_property
    def optimizers(self) -> list[Optimizer]:
        if self.config.is_plain_sgd:
            return []
        self.gradients.attach()
        label_side = [w for p in self.network.predictions.values() if p.target == LABEL for w in p.parameters()]
        return make_optimizers(self.gradients.parameters, label_side, self.config)

    def learn(
        self, states: Sequence[State], batch_size: int, rate: float, beta: float = 1.0, track_energy: bool = False
    ) -> Tensor:
        """Take the learning steps on settled states: this rank's shard, with one state for each frame.

        `batch_size` is global, and the gradient is divided by the nudge `beta`. Returns this rank's part of
        the energy after each step. That is empty for a single step, where it would cost a third more.
        """
        steps = self.config.steps
        track_energy = track_energy and steps > 1
        untracked = states[0].zero.new_zeros(0, len(self.network.predictions))
        if self.by_rows:
            twice = learn_by_rows(
                states,
                self.group,
                batch_size,
                steps=steps,
                rate=rate / beta,
                precision=self.precision,
                track_energy=track_energy,
                run=self.run_steps,
            )
            return weigh_energies(self.network, twice) if track_energy else untracked
        rows = []
        for step in range(steps):
            self.gradients.compute(states, 1 / (batch_size * len(states) * beta), refresh=step > 0)
            if track_energy and step > 0:
                rows += [state.twice_energies() for state in states]
            self._apply(rate)
        if not track_energy:
            return untracked
        for state in states:
            state.refresh()
            rows.append(state.twice_energies())
        return energy_trace(self.network, rows).unflatten(0, (steps, len(states))).sum(1)

    def settle_and_learn(
        self,
        state: State,
        inference: InferenceConfig,
        batch_size: int,
        rate: float,
        beta: float = 1.0,
        track_energy: bool = False,
    ) -> None:
        """Incremental PC: the latents and the weights both step from each snapshot."""
        descent, rows = Descent(inference), []
        for step in range(inference.steps):
            if track_energy or step == 0:
                rows.append(state.twice_energies())
            self.gradients.compute([state], 1 / (batch_size * beta))
            descent.step(state)
            self._apply(rate)
            state.refresh()
        state.energies = energy_trace(self.network, [*rows, state.twice_energies()])
        state.steps_used = state.zero + inference.steps * state.samples

    def _apply(self, rate: float) -> None:
        if self.config.is_plain_sgd:
            torch._foreach_add_(self.gradients.parameters, self.gradients.all_views, alpha=-rate)
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = rate
            optimizer.step()
