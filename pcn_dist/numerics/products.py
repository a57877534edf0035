"""Matrix products in mixed precision. Only their factors are rounded: what they are added to is not."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from pcn_dist.numerics.tracing import is_tracing

Precision = Literal["fp32", "bf16", "fp16"]

# fp32 casts nothing, so a float64 network stays in float64.
PRODUCT_DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}

# By Cauchy-Schwarz, no product of two operands with this norm can pass fp16's largest value.
_FP16_NORM = 128

_HAS_WIDE_ONEDNN = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
_ONEDNN_SIDE, _ONEDNN_WORK = 64, 8_000_000  # below these, its set-up costs more than it saves

# Inductor takes oneDNN's product only for constant weights. Behind an operator of our own, it calls it as it is.
_operators = torch.library.Library("pcn_dist", "FRAGMENT")
_operators.define("onednn_mm(Tensor a, Tensor b) -> Tensor")
_operators.impl("onednn_mm", lambda a, b: torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], ""), "CPU")
_operators.impl("onednn_mm", lambda a, b: a.new_empty(len(a), b.shape[1]), "Meta")


class Operand(NamedTuple):
    """A factor of a product. Its true value is `tensor * scale`, and was rounded from `wide`, if at all."""

    tensor: Tensor
    wide: torch.dtype | None = None
    scale: Tensor | None = None

    @property
    def T(self) -> "Operand":
        return Operand(self.tensor.mT, self.wide, self.scale)


def operand(tensor: Tensor, dtype: torch.dtype | None) -> Operand:
    if dtype is None:
        return Operand(tensor)
    if dtype != torch.float16:
        return Operand(tensor.to(dtype), tensor.dtype)
    # Errors can lie far below fp16's range and sums above it. A power of two rescales exactly.
    layers = {"dim": (1, 2), "keepdim": True} if tensor.dim() == 3 else {}  # each of a stack has its own
    scale = (torch.linalg.vector_norm(tensor, **layers) / _FP16_NORM).clamp_min(1e-18).log2().ceil().exp2()
    return Operand((tensor / scale).to(dtype), tensor.dtype, scale)


def matmul(a: Operand, b: Operand, add: Tensor | None = None, sign: int = 1, spare: Tensor | None = None) -> Tensor:
    """add + sign * a b, of matrices or of stacks of them. It may write the result over `spare`."""
    x, y = a.tensor, b.tensor
    if a.wide is not None and a.scale is None and add is not None:
        return torch.add(add, x @ y, alpha=sign, out=spare)  # the addition widens the product, which saves a launch
    if a.wide is not None:
        product = widen(x @ y, a, b)
    elif onednn_is_faster(x, y):
        product = torch.ops.pcn_dist.onednn_mm.default(x, y)
    elif add is not None and not is_tracing():  # compiled, the addition joins the kernel that follows
        return (torch.addmm if x.dim() == 2 else torch.baddbmm)(add, x, y, alpha=sign, out=spare)
    else:
        product = torch.mm(x, y) if x.dim() == 2 else torch.bmm(x, y)
    if sign < 0:
        product.neg_()
    return product if add is None else product.add_(add)


def widen(product: Tensor, a: Operand, b: Operand) -> Tensor:
    """The true value of a product of `a` and `b`."""
    product = product if a.wide is None else product.to(a.wide)
    return product if a.scale is None or b.scale is None else product.mul_(a.scale * b.scale)


def onednn_is_faster(a: Tensor, b: Tensor) -> bool:
    """torch gives fp32 products to MKL, which leaves AVX-512 unused on AMD's processors. oneDNN does not."""
    if not (_HAS_WIDE_ONEDNN and a.is_cpu and a.dim() == 2 and a.dtype == torch.float32 and a.is_contiguous()):
        return False
    sides = (*a.shape, b.shape[1])
    is_fixed = all(isinstance(side, int) for side in sides)  # a compiled block may leave a length open
    return is_fixed and math.prod(sides) >= _ONEDNN_WORK and min(sides) >= _ONEDNN_SIDE


def widened(values: Tensor) -> Tensor:
    """For long sums: in float64, which Apple's GPU lacks."""
    return values.to(widest(values.device))


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
