"""A check of `PredictiveCodingLoss` on this device: a small transformer's gradient, against fp32 on the CPU.

β is the strength with which the loss pulls on the hidden activities. Its sign alternates from call to call.
"""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.cli.doctor.findings import Finding
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.loss.criterion import PredictiveCodingLoss
from pcn_dist.numerics.products import PRODUCT_DTYPES, Precision
from pcn_dist.zoo import GPT

# The relative error that any matrix's gradient may have. In 16 bits that is about three times backprop's.
TOLERANCES: dict[Precision, float] = {"fp32": 1e-4, "bf16": 2.5e-2, "fp16": 4e-3}

_VOCABULARY = 32
_CONTEXT = 16
_SAMPLES = 4
_FP16_SCALE = 1024.0  # stands in for a loss scaler


def check_loss(device: torch.device, precision: Precision) -> Finding:
    """Check that, under each sign of β, every matrix's gradient in `precision` on `device` is near the CPU's."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = GPT(_VOCABULARY, _CONTEXT, blocks=3, width=32)
        tokens = torch.randint(_VOCABULARY, (_SAMPLES, _CONTEXT + 1))
    expected = _gradients(model, tokens, "fp32")
    advice = "Try another torch build." if precision == "fp32" else "Use another train.precision on this device."
    try:
        gradients = _gradients(copy.deepcopy(model).to(device), tokens.to(device), precision)
    except RuntimeError as error:
        return Finding(
            "loss", passed=False, text=f"It cannot run in {precision}: {str(error).splitlines()[0]} {advice}"
        )

    distances = [(ours - exact).norm() / exact.norm() for ours, exact in zip(gradients, expected, strict=True)]
    distance = float(torch.stack(distances).max())
    tolerance = TOLERANCES[precision]
    seen = f"in {precision}, a transformer's gradient is {distance:.1e} from fp32's on the CPU"
    if distance <= tolerance:  # False for NaN
        return Finding("loss", passed=True, text=seen)
    return Finding("loss", passed=False, text=f"{seen}, and should be within {tolerance:.1e}. {advice}")


@without_tf32()
@torch.enable_grad()
def _gradients(model: GPT, tokens: Tensor, precision: Precision) -> list[Tensor]:
    """Return each matrix's gradient on the CPU: under a positive β, and then under a negative one."""
    criterion = PredictiveCodingLoss(model)
    scale = _FP16_SCALE if precision == "fp16" else 1.0
    gradients = []
    for _ in range(2):  # the criterion flips the sign of β at each call
        with torch.autocast(tokens.device.type, PRODUCT_DTYPES[precision], enabled=precision != "fp32"):
            loss = criterion(lambda: F.cross_entropy(model(tokens[:, :-1]).flatten(0, 1), tokens[:, 1:].flatten()))
        (loss * scale).backward()
        matrices = [weight.grad for weight in model.parameters() if weight.grad is not None and weight.dim() > 1]
        gradients += [gradient.cpu() / scale for gradient in matrices]
        model.zero_grad()
    return gradients
