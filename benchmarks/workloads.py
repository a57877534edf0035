"""The work that contenders are timed on. It needs only numpy, so every environment builds the same numbers."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

CLASSES = 10
IMAGE = (3, 32, 32)


@dataclass(frozen=True)
class Workload:
    """readout: ReLU, no biases, SGD. discriminative: GELU, biases, softmax, AdamW. residual: W relu(x), skips, Adam."""

    kind: str
    widths: tuple[int, ...]  # the input and the latents; channels, if it has convolutions
    batch: int
    inference_steps: int
    learning_steps: int
    learning_rate: float
    batches_per_timing: int
    inference_rate: float = 0.05
    momentum: float = 0.0
    is_convolutional: bool = False
    recipe: str | None = None  # then all but the input and the batch is the recipe's own
    tokens: int = 0  # of a language model, whose context is its only width
    overrides: tuple[str, ...] = ()  # of the recipe
    image: tuple[int, ...] = IMAGE

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.image if self.is_convolutional else self.widths[:1]

    def arrays(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Inputs, labels, the latents' starts and the weights, from the input side."""
        random = np.random.RandomState(0)
        if self.tokens:
            text = random.randint(self.tokens, size=(self.batch, self.widths[0] + 1))
            return text[:, :-1].copy(), text[:, 1:].copy(), [], []
        inputs = random.rand(self.batch, *self.input_shape).astype("f4")
        labels = random.randint(CLASSES, size=self.batch)
        initial = [random.randn(self.batch, width).astype("f4") for width in self.widths[1:]]
        kernel = (3, 3) if self.is_convolutional else ()
        shapes = [(*(pair if self.kind == "readout" else pair[::-1]), *kernel) for pair in pairwise(self.widths)]
        shapes.append((CLASSES, self.widths[-1] * ((IMAGE[1] >> len(shapes)) ** 2 if kernel else 1)))
        gain = len(shapes) ** -0.5 if self.kind == "residual" else 1
        bounds = [gain * np.sqrt(6 / (sum(shape[:2]) * np.prod(shape[2:]))) for shape in shapes]
        weights = [
            (random.uniform(-1, 1, shape) * bound).astype("f4") for shape, bound in zip(shapes, bounds, strict=True)
        ]
        return inputs, labels, initial, [] if self.recipe else weights

    def arguments(self) -> list[str]:
        """Those of `pcn-dist train`."""
        if self.recipe:
            return [self.recipe, *self.overrides, "data.source=digits"]  # which is never read
        latents = "hidden: [], channels" if self.is_convolutional else "hidden"
        of_kind = {
            "readout": ["model.kind=readout"],
            "discriminative": [
                "model={kind: discriminative, activation: gelu, bias: true}",
                "learning.optimizer=adamw",
            ],
            "residual": [
                "model={kind: discriminative, activate: source, skips: true, label_error: squared}",
                "learning.optimizer=adam",
            ],
        }
        return [
            "cifar10-paper",
            f"model={{{latents}: {list(self.widths[1:])}}}",
            f"inference={{steps: {self.inference_steps}, rate: {self.inference_rate}, momentum: {self.momentum}}}",
            f"learning={{steps: {self.learning_steps}, rate: {self.learning_rate}, epsilon: 1e-8}}",
            f"train.batch_size={self.batch}",
            *of_kind[self.kind],
        ]


def of_recipe(name: str, width: int, batch: int, batches_per_timing: int = 1, tokens: int = 0) -> Workload:
    return Workload(
        "recipe",
        (width,),
        batch,
        0,
        1,
        1e-3,
        batches_per_timing,
        is_convolutional=width == 3,
        recipe=name,
        tokens=tokens,
    )


WORKLOADS = {
    "paper": Workload("readout", (3072, 1000, 500, 10), 500, 50, 500, 0.005, batches_per_timing=1),
    "small": Workload("discriminative", (784, 128, 128, 128), 128, 8, 1, 1e-4, batches_per_timing=100),
    "large": Workload("discriminative", (3072, 1000, 500), 500, 8, 1, 1e-4, batches_per_timing=5),
    "deep": Workload("residual", (784, *[32] * 31), 64, 64, 1, 1e-5, batches_per_timing=20, inference_rate=0.2),
    "cifar10-vgg5": Workload("discriminative", (3, 128, 256, 512, 512), 128, 7, 1, 3e-4, 1, 0.023, 0.3, True),
    "shakespeare-gpt": of_recipe("shakespeare-gpt", 64, 12, 8, tokens=65),
    "shakespeare-gpt-local": of_recipe("shakespeare-gpt-local", 64, 12, 2, tokens=65),
    "encoder": replace(
        of_recipe("shakespeare-gpt-local", 64, 16, 1, tokens=65),
        overrides=("model.factory=benchmarks.models:Encoder", "model.args=null", "train.batch_size=16"),
    ),
    "resnet18": replace(
        of_recipe("cifar10-resnet18", 3, 16, 1), overrides=("train.batch_size=16",), image=(3, 128, 128)
    ),
    "cifar10-resnet": of_recipe("cifar10-resnet", 3, 128, 3),
    "toy": Workload("readout", (60, 20, 10), 16, 5, 12, 0.005, batches_per_timing=2),  # to try the benchmark out
}
