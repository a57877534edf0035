"""Checks of the arithmetic on this device: each precision against float64, and compiled code against eager.

Each check trains a tiny network on one batch in two ways, and compares the updates of the weights.
"""

import time

import torch
from torch import Tensor

from pcn_dist.cli.doctor.findings import Finding
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.tasks import Noise, training_clamps
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.network.build import build_network
from pcn_dist.network.config import ModelConfig
from pcn_dist.numerics.products import Precision

# The relative error that an update may have. TF32 would miss fp32's by a factor of ten.
TOLERANCES: dict[Precision, float] = {"fp32": 3e-5, "bf16": 3e-2, "fp16": 5e-3}
_COMPILED_TOLERANCE = 30 * TOLERANCES["fp32"]

_CONV_MODEL = ModelConfig(channels=(16,), pool=(1,), hidden=(32,), activation="tanh", bias=True)
_DENSE_MODEL = ModelConfig(hidden=(32,), activation="tanh")
_INPUT_SHAPE = (8, 4, 4)
_CLASSES = 10
_BATCH_SIZE = 32
_TIMED_BATCHES = 100


class _Trial:
    """A tiny network and one batch to train it on. All trials of one model start from the same weights."""

    def __init__(
        self,
        model: ModelConfig,
        device: torch.device,
        *,
        dtype: torch.dtype = torch.float32,
        precision: Precision = "fp32",
        compile: bool = False,
    ) -> None:
        self.network = build_network(model, _INPUT_SHAPE, _CLASSES).to(device, dtype)
        generator = torch.Generator().manual_seed(0)
        inputs = torch.randn(_BATCH_SIZE, *_INPUT_SHAPE, generator=generator).to(device, dtype)
        labels = torch.arange(_BATCH_SIZE, device=device) % _CLASSES
        self.clamps = training_clamps(self.network, inputs, labels, Noise({}))
        inference = InferenceConfig(steps=3, rate=0.2)
        self.engine = Engine(self.network, inference, LearningConfig(), precision, compile=compile, track_energy=False)

    def update(self) -> Tensor:
        """Train on the batch once, and return the change of all weights as one vector."""
        before = self._weights()
        self._train(rate=1.0)
        return self._weights() - before

    def seconds_per_batch(self) -> float:
        """Train on the batch many times, and return the mean time of one."""
        started = time.perf_counter()
        for _ in range(_TIMED_BATCHES):
            self._train(rate=0.01)
        self._weights()  # reading them waits for the device
        return (time.perf_counter() - started) / _TIMED_BATCHES

    @without_tf32()
    def _train(self, rate: float) -> None:
        self.engine.train(self.clamps, [_BATCH_SIZE], rate)

    def _weights(self) -> Tensor:
        return torch.cat([weight.detach().flatten() for weight in self.network.parameters()]).cpu().double()


def check_precision(device: torch.device, precision: Precision) -> Finding:
    """Check that an update in `precision` on `device` is close to one in float64 on the CPU."""
    exact = _Trial(_CONV_MODEL, torch.device("cpu"), dtype=torch.float64).update()
    advice = "Try another torch build." if precision == "fp32" else "Use another train.precision on this device."
    try:
        update = _Trial(_CONV_MODEL, device, precision=precision).update()
    except RuntimeError as error:
        return Finding(precision, passed=False, text=f"It cannot run: {str(error).splitlines()[0]} {advice}")

    distance = _relative_distance(update, exact)
    tolerance = TOLERANCES[precision]
    seen = f"the update is {distance:.1e} from float64's"
    if distance <= tolerance:  # False for NaN
        return Finding(precision, passed=True, text=seen)
    return Finding(precision, passed=False, text=f"{seen}, and should be within {tolerance:.0e}. {advice}")


def check_compiling(device: torch.device) -> Finding:
    """Check that `train.compile` works on `device` and gives the eager updates, and measure what it gains."""
    eager = _Trial(_DENSE_MODEL, device)
    compiled = _Trial(_DENSE_MODEL, device, compile=True)
    started = time.perf_counter()
    distances = [_relative_distance(compiled.update(), eager.update())]
    compile_seconds = time.perf_counter() - started

    compiler = compiled.engine.compiler
    if compiler and compiler.failure:
        problem = f"{compiler.failure}. It needs a C++ compiler, and Triton on a GPU. Or leave train.compile off."
        return Finding("compile", passed=False, text=problem)

    for _ in range(2):  # a CUDA graph is recorded at the second call, and replayed from the third
        distances.append(_relative_distance(compiled.update(), eager.update()))
    distance = float(torch.tensor(distances).max())  # Python's max would drop a NaN
    if not distance <= _COMPILED_TOLERANCE:  # NaN fails too
        problem = f"The compiled update is {distance:.1e} from the eager one. Leave train.compile off."
        return Finding("compile", passed=False, text=problem)

    speed_up = eager.seconds_per_batch() / compiled.seconds_per_batch()
    seen = (
        f"equals eager; a speed-up: {speed_up:.1f} times as fast on a tiny network, "
        f"after {compile_seconds:.0f} s of compiling"
    )
    return Finding("compile", passed=True, text=seen)


def _relative_distance(update: Tensor, reference: Tensor) -> float:
    return float((update - reference).norm() / reference.norm())
