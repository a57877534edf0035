"""What a network can do without learning: classify, generate, reconstruct, complete and forecast.

Each task clamps some nodes, which holds them at given values, lets the others settle, and reads a node. Only
`classify_with_label_fed` and `generate` ever see a label.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.planning import plan_for
from pcn_dist.engine.sequences import memory_of, settle_frames
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Nodes
from pcn_dist.network.network import Network
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import Precision


class Noise(NamedTuple):
    """All that is random in settling some samples."""

    initial: Nodes  # the latents' first values; empty if they start from a forward pass
    keys: Tensor | None = None  # a random integer for each sample, from which the noise of its steps follows

    def clamps(self, fixed: Nodes, known: Tensor | None = None) -> Clamps:
        """Return the clamps that hold the nodes `fixed`, under this noise. `known` masks a partly observed input."""
        return Clamps(fixed, self.initial, known, self.keys)


def label_values(network: Network, targets: Tensor) -> Tensor:
    """Return what the label node is clamped to, for a loader's class numbers or real values."""
    return adapter_for(network).label_values(targets)


def training_clamps(network: Network, inputs: Tensor, targets: Tensor, noise: Noise) -> Clamps:
    """Return the clamps of a training batch: the input, and the label if the network has one."""
    fixed = {INPUT: inputs}
    if LABEL in network.shapes:
        fixed[LABEL] = label_values(network, targets)
    return noise.clamps(fixed)


@dataclass(frozen=True)
class Tasks:
    """A network and the settings with which it settles. No method changes a weight."""

    network: Network
    inference: InferenceConfig
    precision: Precision
    learning: LearningConfig = field(default_factory=LearningConfig)  # decides what a nudge in the clamps means

    @torch.no_grad()
    def settle(self, clamps: Clamps, **measures: bool) -> Settled:
        """Run inference on one frame. `measures` are `plan_for`'s flags: `track_energy`, `record`, `residual`."""
        plan = plan_for(self.network, self.inference, self.learning, self.precision, clamps, **measures)
        return plan.settle(clamps)

    def settle_frames(self, clamps: Clamps, **measures: bool) -> Iterator[Settled]:
        """Run inference on each time step of a sequence. Any other batch is a single frame."""
        return settle_frames(self.network, clamps, lambda frame: self.settle(frame, **measures))

    def perceive(self, inputs: Tensor, noise: Noise) -> Settled:
        """Settle with only the input clamped."""
        return self.settle(noise.clamps({INPUT: inputs}))

    def classify(self, inputs: Tensor, noise: Noise) -> Tensor:
        """Return class scores: probabilities under a softmax or Bernoulli error, and else the label node's values."""
        return self.perceive(inputs, noise).value(LABEL)

    def classify_with_label_fed(self, inputs: Tensor, labels: Tensor, noise: Noise) -> Tensor:
        """Return what is predicted of the label while the true label is clamped, as the paper does at test time.

        The label pulls on the latents, so this measures no accuracy.
        """
        return self.settle(noise.clamps({INPUT: inputs, LABEL: labels})).predicted(LABEL)

    def generate(self, labels: Tensor, noise: Noise) -> Tensor:
        """Return the inputs that the network predicts with only the label clamped."""
        return self.settle(noise.clamps({LABEL: labels})).predicted(INPUT)

    def reconstruct(self, inputs: Tensor, noise: Noise) -> Tensor:
        """Return what the latents predict of the inputs, once they have settled on them."""
        return self.perceive(inputs, noise).predicted(INPUT)

    def complete(self, inputs: Tensor, known: Tensor, noise: Noise) -> Tensor:
        """Return the inputs, filled in with predictions where the boolean mask `known` is false."""
        clamps = noise.clamps({INPUT: inputs * known}, known.to(inputs.dtype))
        return torch.where(known, inputs, self.settle(clamps).predicted(INPUT))

    def forecast(self, sequences: Tensor, noise: Noise) -> Tensor:
        """Return, for each frame, the prediction of the next one from that frame and those before it."""
        forecasts = []
        for frame in self.settle_frames(noise.clamps({INPUT: sequences})):
            next_frame = self.settle(noise.clamps(memory_of(frame)))
            forecasts.append(next_frame.predicted(INPUT))
        return torch.stack(forecasts, dim=1)
