"""Matrix products in mixed precision.

Only the two factors of a product are rounded to bf16 or fp16. The result is *widened*, which casts it back to the
factors' original dtype, before anything is added to it. So activations, errors and weights keep full precision.

On the CPU, large fp32 products go to oneDNN where that is faster than torch's default, MKL.
"""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from pcn_dist.numerics.tracing import is_tracing
from pcn_dist.torch_private import has_onednn_product, onednn_product

Precision = Literal["fp32", "bf16", "fp16"]

# The dtype that factors are rounded to. fp32 casts nothing, so a float64 network stays in float64.
PRODUCT_DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}

# An fp16 factor is scaled to at most this norm. By Cauchy-Schwarz, no entry of a product then exceeds 128², which is
# well below fp16's largest value, 65,504.
_FP16_NORM = 128
_MIN_FP16_SCALE = 1e-18  # a tensor of zeros must not be divided by zero

_HAS_AVX512_ONEDNN = has_onednn_product() and torch.backends.cpu.get_cpu_capability() == "AVX512"
# Below these sizes, oneDNN's set-up costs more than it saves.
_ONEDNN_MIN_SIDE = 64
_ONEDNN_MIN_MULTIPLY_ADDS = 8_000_000

# Inductor, the backend of `torch.compile`, accepts oneDNN's product only for constant weights. So the product is
# wrapped in a custom operator, which Inductor calls without looking inside.
_LIBRARY = torch.library.Library("pcn_dist", "FRAGMENT")
_LIBRARY.define("onednn_mm(Tensor a, Tensor b) -> Tensor")
_LIBRARY.impl("onednn_mm", onednn_product, "CPU")
_LIBRARY.impl("onednn_mm", lambda a, b: a.new_empty(len(a), b.shape[1]), "Meta")


class Operand(NamedTuple):
    """A factor of a product, rounded to the product's dtype. Its true value is `tensor * scale`."""

    tensor: Tensor
    wide: torch.dtype | None = None  # the dtype that it was rounded from, or None if it was not rounded
    scale: Tensor | None = None  # a power of two under fp16, and otherwise None

    @property
    def T(self) -> "Operand":
        """The same factor with its last two axes swapped."""
        return Operand(self.tensor.mT, self.wide, self.scale)


def operand(tensor: Tensor, dtype: torch.dtype | None) -> Operand:
    """Round a tensor to `dtype`, for use as a factor. None leaves it as it is."""
    if dtype is None:
        return Operand(tensor)
    if dtype != torch.float16:
        return Operand(tensor.to(dtype), tensor.dtype)

    # Errors can lie far below fp16's range, and sums above it. A power of two rescales them with no rounding.
    if tensor.dim() == 3:  # a stack of matrices, each of which gets its own scale
        norm = torch.linalg.vector_norm(tensor, dim=(1, 2), keepdim=True)
    else:
        norm = torch.linalg.vector_norm(tensor)
    exponent = (norm / _FP16_NORM).clamp_min(_MIN_FP16_SCALE).log2().ceil()
    scale = exponent.exp2()
    return Operand((tensor / scale).to(dtype), tensor.dtype, scale)


def matmul(a: Operand, b: Operand, add: Tensor | None = None, sign: int = 1, spare: Tensor | None = None) -> Tensor:
    """Return `add + sign * a @ b`, in the dtype that the factors had before they were rounded.

    Args:
        a: A matrix, or a stack of matrices.
        b: Likewise.
        add: What the product is added to, or None for nothing.
        sign: 1 or -1.
        spare: A tensor that the caller no longer needs. The result may be written over it.
    """
    left = a.tensor
    right = b.tensor
    if a.wide is not None:
        if add is not None and a.scale is None:
            # The addition widens a bf16 product by itself, which saves a launch.
            return torch.add(add, left @ right, alpha=sign, out=spare)
        product = widen(left @ right, a, b)
    elif onednn_is_faster(left, right):
        product = torch.ops.pcn_dist.onednn_mm.default(left, right)
    elif add is not None and not is_tracing():  # the compiler does better: it fuses the addition with what follows
        add_product = torch.addmm if left.dim() == 2 else torch.baddbmm
        return add_product(add, left, right, alpha=sign, out=spare)
    elif left.dim() == 2:
        product = torch.mm(left, right)
    else:
        product = torch.bmm(left, right)

    if sign < 0:
        product.neg_()
    if add is not None:
        product.add_(add)
    return product


def widen(product: Tensor, a: Operand, b: Operand) -> Tensor:
    """Return the true value of a product of `a.tensor` and `b.tensor`: cast back, and times both scales."""
    if a.wide is not None:
        product = product.to(a.wide)
    if a.scale is not None and b.scale is not None:
        product.mul_(a.scale * b.scale)
    return product


def onednn_is_faster(a: Tensor, b: Tensor) -> bool:
    """Whether oneDNN would compute `a @ b` faster than torch does.

    torch gives fp32 products to MKL, which leaves AVX-512 unused on AMD's processors. oneDNN uses it.
    """
    if not (_HAS_AVX512_ONEDNN and a.is_cpu and a.dim() == 2 and a.dtype == torch.float32 and a.is_contiguous()):
        return False
    sides = (*a.shape, b.shape[1])
    if not all(isinstance(side, int) for side in sides):  # a compiled block may leave a length symbolic
        return False
    return math.prod(sides) >= _ONEDNN_MIN_MULTIPLY_ADDS and min(sides) >= _ONEDNN_MIN_SIDE


def widened(values: Tensor) -> Tensor:
    """Cast to the widest dtype of the tensor's device, so that a long sum loses little to rounding.

    This is not `widen`, which only undoes the rounding of a product's factors to bf16 or fp16.
    """
    return values.to(widest(values.device))


def widest(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on Apple's GPU, which has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64
