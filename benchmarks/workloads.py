"""The work that contenders are timed on. It needs only numpy, so every environment builds the same numbers."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

CLASSES = 10


@dataclass(frozen=True)
class Workload:
    kind: str  # readout: ReLU, no biases, SGD. discriminative: GELU, biases, softmax, AdamW.
    widths: tuple[int, ...]  # the input and the latents
    batch: int
    inference_steps: int
    learning_steps: int
    learning_rate: float
    batches_per_timing: int
    inference_rate: float = 0.05

    def arrays(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Inputs, labels, the latents' starts and the weights, from the input side."""
        random = np.random.RandomState(0)
        inputs, labels = random.rand(self.batch, self.widths[0]).astype("f4"), random.randint(CLASSES, size=self.batch)
        starts = [random.randn(self.batch, width).astype("f4") for width in self.widths[1:]]
        shapes = [pair if self.kind == "readout" else pair[::-1] for pair in pairwise(self.widths)]
        shapes.append((CLASSES, self.widths[-1]))
        weights = [(random.uniform(-1, 1, shape) * np.sqrt(6 / sum(shape))).astype("f4") for shape in shapes]
        return inputs, labels, starts, weights

    def overrides(self) -> list[str]:
        """What turns the recipe `cifar10-paper` into this."""
        discriminative = ["model={activation: gelu, bias: true}", "learning={optimizer: adamw, epsilon: 1e-8}"]
        return [
            f"model={{kind: {self.kind}, hidden: {list(self.widths[1:])}}}",
            f"inference={{steps: {self.inference_steps}, rate: {self.inference_rate}}}",
            f"learning={{steps: {self.learning_steps}, rate: {self.learning_rate}}}",
            f"train.batch_size={self.batch}",
            *discriminative * (self.kind == "discriminative"),
        ]


WORKLOADS = {
    "paper": Workload("readout", (3072, 1000, 500, 10), 500, 50, 500, 0.005, batches_per_timing=1),
    "small": Workload("discriminative", (784, 128, 128, 128), 128, 8, 1, 1e-4, batches_per_timing=100),
    "large": Workload("discriminative", (3072, 1000, 500), 500, 8, 1, 1e-4, batches_per_timing=10),
    "toy": Workload("readout", (60, 20, 10), 16, 5, 12, 0.005, batches_per_timing=2),  # to try the benchmark out
}
