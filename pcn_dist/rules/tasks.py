"""Tasks. Each is a choice of clamps. Only `classify_with_label_fed` and `generate` ever see a label."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.model.network import INPUT, LABEL, PREVIOUS, Network
from pcn_dist.model.workspace import Precision
from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.inference import settle
from pcn_dist.rules.link import Nodes
from pcn_dist.rules.state import State


def settle_frames(
    network: Network, sequences: Tensor, settle_frame: Callable[[dict[str, Tensor]], State]
) -> Iterator[State]:
    """Settle on each frame of [samples, time, ...] in turn, with the frame before clamped as memory."""
    memory = {
        PREVIOUS + node: sequences.new_zeros(len(sequences), *network.shapes[node]) for node in network.remembered
    }
    for frame in sequences.unbind(1):
        state = settle_frame(memory | {INPUT: frame.contiguous()})
        memory = _memory(state)
        yield state


def _memory(state: State) -> dict[str, Tensor]:
    return {PREVIOUS + node: state.value(node) for node in state.network.remembered}


@dataclass(frozen=True)
class Tasks:
    """`starts` holds the latents' starting noise, and is empty for a feed-forward start."""

    network: Network
    inference: InferenceConfig
    precision: Precision

    @torch.no_grad()
    def settle(self, clamped: Nodes, starts: Nodes, known: Tensor | None = None) -> State:
        return settle(State(self.network, clamped, self.precision, starts, known), self.inference)

    def perceive(self, inputs: Tensor, starts: Nodes) -> State:
        """Settle on the input alone."""
        return self.settle({INPUT: inputs}, starts)

    def classify(self, inputs: Tensor, starts: Nodes) -> Tensor:
        """Class scores: probabilities under a softmax error, else the label node's values."""
        return self.perceive(inputs, starts).value(LABEL)

    def classify_with_label_fed(self, inputs: Tensor, labels: Tensor, starts: Nodes) -> Tensor:
        """The paper's test protocol. The label pulls on the latents, so this measures no accuracy."""
        return self.settle({INPUT: inputs, LABEL: labels}, starts).predicted(LABEL)

    def generate(self, labels: Tensor, starts: Nodes) -> Tensor:
        return self.settle({LABEL: labels}, starts).predicted(INPUT)

    def reconstruct(self, inputs: Tensor, starts: Nodes) -> Tensor:
        return self.perceive(inputs, starts).predicted(INPUT)

    def complete(self, inputs: Tensor, known: Tensor, starts: Nodes) -> Tensor:
        """Fill in the input where the boolean mask `known` is false."""
        state = self.settle({INPUT: inputs * known}, starts, known.to(inputs.dtype))
        return torch.where(known, inputs, state.predicted(INPUT))

    def forecast(self, sequences: Tensor, starts: Nodes) -> Tensor:
        """For each frame, the prediction of the next one, made from that frame and those before."""
        states = settle_frames(self.network, sequences, lambda clamped: self.settle(clamped, starts))
        return torch.stack([self.settle(_memory(state), starts).predicted(INPUT) for state in states], dim=1)
