"""Tasks. Each is a choice of clamps. Only `classify_with_label_fed` and `generate` ever see a label."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.planning import plan_for
from pcn_dist.engine.sequences import memory_of, settle_frames
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Nodes
from pcn_dist.network.network import Network
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import Precision


class Noise(NamedTuple):
    """All that is random in settling some samples."""

    initial: Nodes  # empty for a feed-forward start
    keys: Tensor | None = None

    def clamps(self, fixed: Nodes, known: Tensor | None = None) -> Clamps:
        return Clamps(fixed, self.initial, known, self.keys)


def label_values(network: Network, targets: Tensor) -> Tensor:
    """What the label node is clamped to: one-hot rows for class numbers, else the targets themselves."""
    if isinstance(network, HookedNetwork):  # it reads them against its output
        return targets
    if not targets.is_floating_point():  # F.one_hot would read them back from the device to check them
        targets = targets[:, None] == torch.arange(network.shapes[LABEL][0], device=targets.device)
    return targets.to(next(network.parameters()).dtype)


def training_clamps(network: Network, inputs: Tensor, targets: Tensor, noise: Noise) -> Clamps:
    """The input, and the label if the network has one."""
    return noise.clamps({INPUT: inputs} | ({LABEL: label_values(network, targets)} if LABEL in network.shapes else {}))


@dataclass(frozen=True)
class Tasks:
    network: Network
    inference: InferenceConfig
    precision: Precision
    learning: LearningConfig = field(default_factory=LearningConfig)  # what a nudge in the clamps means

    @torch.no_grad()
    def settle(self, clamps: Clamps, **tracked: bool) -> Settled:
        """`tracked` is as for `NetworkInference`."""
        return plan_for(self.network, self.inference, self.learning, self.precision, clamps, **tracked).settle(clamps)

    def settle_frames(self, clamps: Clamps, **tracked: bool) -> Iterator[Settled]:
        return settle_frames(self.network, clamps, lambda frame: self.settle(frame, **tracked))

    def perceive(self, inputs: Tensor, noise: Noise) -> Settled:
        """Settle on the input alone."""
        return self.settle(noise.clamps({INPUT: inputs}))

    def classify(self, inputs: Tensor, noise: Noise) -> Tensor:
        """Class scores: probabilities under a softmax or Bernoulli error, else the label node's values."""
        return self.perceive(inputs, noise).value(LABEL)

    def classify_with_label_fed(self, inputs: Tensor, labels: Tensor, noise: Noise) -> Tensor:
        """The paper's test protocol. The label pulls on the latents, so this measures no accuracy."""
        return self.settle(noise.clamps({INPUT: inputs, LABEL: labels})).predicted(LABEL)

    def generate(self, labels: Tensor, noise: Noise) -> Tensor:
        return self.settle(noise.clamps({LABEL: labels})).predicted(INPUT)

    def reconstruct(self, inputs: Tensor, noise: Noise) -> Tensor:
        return self.perceive(inputs, noise).predicted(INPUT)

    def complete(self, inputs: Tensor, known: Tensor, noise: Noise) -> Tensor:
        """Fill in the input where the boolean mask `known` is false."""
        settled = self.settle(noise.clamps({INPUT: inputs * known}, known.to(inputs.dtype)))
        return torch.where(known, inputs, settled.predicted(INPUT))

    def forecast(self, sequences: Tensor, noise: Noise) -> Tensor:
        """For each frame, the prediction of the next one, made from that frame and those before."""
        frames = self.settle_frames(noise.clamps({INPUT: sequences}))
        return torch.stack([self.settle(noise.clamps(memory_of(frame))).predicted(INPUT) for frame in frames], dim=1)
