"""One training batch on one rank: settle, then learn. Nothing here waits for the device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.data.loader import Batch
from pcn_dist.data.randomness import Purpose, generator
from pcn_dist.experiment.experiment import Experiment
from pcn_dist.model.network import INPUT, LABEL, Network
from pcn_dist.parallel.clock import Clock
from pcn_dist.rules.compiling import compiled
from pcn_dist.rules.inference import advance, backpropagate, settle
from pcn_dist.rules.learning import Learner
from pcn_dist.rules.link import Nodes
from pcn_dist.rules.state import State
from pcn_dist.rules.tasks import settle_frames


class Outcome(NamedTuple):
    """This rank's part of the batch means."""

    inference: Tensor  # energies: [steps + 1, predictions]
    learning: Tensor  # energies: [steps, predictions], or no rows
    steps_used: Tensor


class Step:
    def __init__(self, experiment: Experiment, clock: Clock) -> None:
        self.config, self.network, self.precision = experiment.config, experiment.network, experiment.precision
        self.clock = clock
        self.learner = Learner(self.network, self.config.learning, self.precision, experiment.group)
        self._advance: Callable[..., list[list[Tensor]]] = advance
        if self.config.train.compile:
            self.learner.run_steps = compiled(self.learner.run_steps, "learning", experiment.device)
            self._advance = compiled(advance, "inference", experiment.device)

    @torch.no_grad()
    def __call__(self, batch: Batch, rate: float) -> Outcome:
        config, beta = self.config, self.beta(batch.index)
        track = config.train.track_energy
        if config.train.compile:
            torch.compiler.cudagraph_mark_step_begin()
        if config.learning.incremental:
            with self.clock.phase("learning"):
                states = [self.begin(clamps(self.network, batch), batch.starts, beta)]
                self.learner.settle_and_learn(states[0], config.inference, batch.size, rate, beta, track)
                learning = states[0].energies[:0]
        else:
            with self.clock.phase("inference"):
                states = self._settle_batch(batch, beta)
            with self.clock.phase("learning"):
                learning = self.learner.learn(states, batch.size, rate, beta, track)
        count = batch.size * len(states)
        inference = torch.stack([state.energies for state in states]).sum(0)
        steps_used = torch.stack([state.steps_used for state in states]).sum()
        return Outcome(inference / count, learning / count, steps_used / count)

    def beta(self, batch: int) -> float:
        """How far this batch's label is nudged from the feed-forward output."""
        learning = self.config.learning
        if learning.nudging == "centred":
            return learning.beta * (1 if generator(self.config.run.seed, Purpose.NUDGE, batch).random() < 0.5 else -1)
        return {"none": 1.0, "positive": learning.beta, "negative": -learning.beta}[learning.nudging]

    def begin(self, clamped: Nodes, starts: Nodes, beta: float) -> State:
        state = State(self.network, clamped, self.precision, starts)
        if self.config.learning.nudging != "none":
            state.nudge(LABEL, beta)
        return state

    def settle(self, clamped: Nodes, starts: Nodes, beta: float) -> State:
        state = self.begin(clamped, starts, beta)
        if self.config.learning.rule == "backprop":
            return backpropagate(state)
        return settle(state, self.config.inference, self.config.train.track_energy, self._advance)

    def _settle_batch(self, batch: Batch, beta: float) -> list[State]:
        clamped = clamps(self.network, batch)
        if not self.network.remembered:
            return [self.settle(clamped, batch.starts, beta)]
        return list(
            settle_frames(self.network, batch.inputs, lambda frame: self.settle(clamped | frame, batch.starts, beta))
        )


def clamps(network: Network, batch: Batch) -> dict[str, Tensor]:
    """What training clamps: the input, and the label if the network has one."""
    if LABEL not in network.shapes:
        return {INPUT: batch.inputs}
    return {INPUT: batch.inputs, LABEL: one_hot(network, batch.labels)}


def one_hot(network: Network, labels: Tensor) -> Tensor:
    # F.one_hot would read the labels back from the device to check them.
    hot = labels[:, None] == torch.arange(network.shapes[LABEL][0], device=labels.device)
    return hot.to(next(network.parameters()).dtype)
