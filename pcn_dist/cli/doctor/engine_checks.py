"""Checks of the arithmetic on this device: each precision against float64, and compiled against eager."""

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

# Of the weight update. TF32 would miss the first by a factor of ten.
TOLERANCES: dict[Precision, float] = {"fp32": 3e-5, "bf16": 3e-2, "fp16": 5e-3}

_WITH_CONVOLUTION = ModelConfig(channels=(16,), pool=(1,), hidden=(32,), activation="tanh", bias=True)
_DENSE = ModelConfig(hidden=(32,), activation="tanh")
_SAMPLES, _TIMED = 32, 100


class _Trial:
    def __init__(
        self, model: ModelConfig, device: torch.device, dtype: torch.dtype, precision: Precision, compile: bool = False
    ) -> None:
        self.network, self.device = build_network(model, (8, 4, 4), 10).to(device, dtype), device
        inputs = torch.randn(_SAMPLES, 8, 4, 4, generator=torch.Generator().manual_seed(0)).to(device, dtype)
        self.clamps = training_clamps(self.network, inputs, torch.arange(_SAMPLES, device=device) % 10, Noise({}))
        inference = InferenceConfig(steps=3, rate=0.2)
        self.engine = Engine(self.network, inference, LearningConfig(), precision, compile=compile, track_energy=False)

    def update(self) -> Tensor:
        before = self._weights()
        self._train(1.0)
        return self._weights() - before

    def seconds(self) -> float:
        started = time.perf_counter()
        for _ in range(_TIMED):
            self._train(0.01)
        self._weights()
        return (time.perf_counter() - started) / _TIMED

    @without_tf32()
    def _train(self, rate: float) -> None:
        self.engine.train(self.clamps, [_SAMPLES], rate)

    def _weights(self) -> Tensor:
        return torch.cat([weight.detach().flatten() for weight in self.network.parameters()]).cpu().double()


def check_precision(device: torch.device, precision: Precision) -> Finding:
    exact = _Trial(_WITH_CONVOLUTION, torch.device("cpu"), torch.float64, "fp32").update()
    advice = "Try another torch build." if precision == "fp32" else "Use another train.precision on this device."
    try:
        distance = _distance(_Trial(_WITH_CONVOLUTION, device, torch.float32, precision).update(), exact)
    except RuntimeError as error:
        return Finding(precision, False, f"It cannot run: {str(error).splitlines()[0]} {advice}")
    seen = f"the update is {distance:.1e} from float64's"
    if not distance <= TOLERANCES[precision]:
        return Finding(precision, False, f"{seen}, and should be within {TOLERANCES[precision]:.0e}. {advice}")
    return Finding(precision, True, seen)


def check_compiling(device: torch.device) -> Finding:
    eager, compiled = (_Trial(_DENSE, device, torch.float32, "fp32", compile) for compile in (False, True))
    started, advice = time.perf_counter(), "Leave train.compile off."
    distance, compiling = _distance(compiled.update(), eager.update()), time.perf_counter() - started
    compiler = compiled.engine.compiler
    if compiler and compiler.failure:
        return Finding(
            "compile",
            False,
            f"{compiler.failure}. It needs a C++ compiler, and Triton on a GPU. Or leave train.compile off.",
        )
    for _ in range(2):  # a CUDA graph is recorded at the second call, and replayed from the third
        distance = max(distance, _distance(compiled.update(), eager.update()))
    if not distance <= 30 * TOLERANCES["fp32"]:
        return Finding("compile", False, f"The compiled update is {distance:.1e} from the eager one. {advice}")
    speed = f"{eager.seconds() / compiled.seconds():.1f} times as fast on a tiny network"
    return Finding("compile", True, f"equals eager; a speed-up: {speed}, after {compiling:.0f} s of compiling")


def _distance(update: Tensor, reference: Tensor) -> float:
    return float((update - reference).norm() / reference.norm())
