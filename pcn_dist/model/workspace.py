"""One prediction's memory for one batch, and its products in mixed precision."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

Precision = Literal["fp32", "bf16", "fp16"]

# fp32 casts nothing, so a float64 network stays in float64.
PRODUCT_DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}

# By Cauchy-Schwarz, no product of two operands with this norm can pass fp16's largest value.
_FP16_NORM = 128

_HAS_WIDE_ONEDNN = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
_ONEDNN_SIDE = 200  # below this, its set-up costs more than it saves


class Operand(NamedTuple):
    """A factor of a product. Its true value is `tensor * scale`."""

    tensor: Tensor
    scale: Tensor | None = None

    @property
    def T(self) -> "Operand":
        return Operand(self.tensor.T, self.scale)


class Workspace:
    """`weights` and `saved` carry what `predict` leaves for the other rules. `saved` has a row per sample."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.dtype = PRODUCT_DTYPES[precision]
        self.weights: list[Operand] = []
        self.saved: dict[str, Tensor] = {}
        self._scratch: dict[str, Tensor] = {}

    def scratch(self, name: str, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """A buffer shaped as `like`, allocated once and handed out again under the same name."""
        if torch.compiler.is_compiling():  # it plans its own memory, and can only fuse away what is not kept
            return torch.empty_like(like, dtype=dtype)
        if name not in self._scratch or self._scratch[name].shape != like.shape:
            self._scratch[name] = torch.empty_like(like, dtype=dtype)
        return self._scratch[name]

    def operand(self, name: str, tensor: Tensor) -> Operand:
        """`tensor` in the products' precision, valid until the next operand of this name."""
        if self.dtype is None:
            return Operand(tensor)
        cast = self.scratch(name, tensor, self.dtype)
        if self.dtype != torch.float16:
            return Operand(cast.copy_(tensor))
        # Errors can lie far below fp16's range and sums above it. A power of two rescales exactly.
        scale = (torch.linalg.vector_norm(tensor) / _FP16_NORM).clamp_min(1e-18).log2().ceil().exp2()
        return Operand(cast.copy_(torch.div(tensor, scale, out=self.scratch(f"{name} scaled", tensor))), scale)

    def matmul(self, a: Operand, b: Operand, *, add: Tensor | None, out: Tensor, scale: float = 1.0) -> Tensor:
        """out = add + scale * a b. `add` may be `out` itself, or None for zero."""
        if self.dtype is not None:
            product = torch.mm(a.tensor, b.tensor, out=self.scratch(f"product {out.shape[1]}", out, self.dtype))
        elif _onednn_is_faster(a.tensor, b.tensor):
            product = torch.ops.mkldnn._linear_pointwise(a.tensor, b.tensor.T, None, "none", [], "")
        else:
            start, beta = (out, 0) if add is None else (add, 1)
            return torch.addmm(start, a.tensor, b.tensor, beta=beta, alpha=scale, out=out)
        return accumulate(product, a, b, add=add, out=out, scale=scale)

    def select(self, rows: Tensor) -> "Workspace":
        """The workspace of some of the samples."""
        part = Workspace(self.precision)
        part.weights = self.weights
        part.saved = {name: tensor[rows] for name, tensor in self.saved.items()}
        return part


def _onednn_is_faster(a: Tensor, b: Tensor) -> bool:
    """torch gives fp32 products to MKL, which leaves AVX-512 unused on AMD's processors. oneDNN does not."""
    is_large = min(*a.shape, b.shape[1]) >= _ONEDNN_SIDE
    return is_large and _HAS_WIDE_ONEDNN and a.is_cpu and a.dtype == torch.float32 and a.is_contiguous()


def accumulate(
    product: Tensor, a: Operand, b: Operand, *, add: Tensor | None, out: Tensor, scale: float = 1.0
) -> Tensor:
    """out = add + scale * product, in `out`'s precision, where `product` came from `a` and `b`."""
    if a.scale is not None and b.scale is not None:
        return torch.addcmul(out.zero_() if add is None else add, product, a.scale * b.scale, value=scale, out=out)
    if add is None:
        return out.copy_(product) if scale == 1 else out.copy_(product).mul_(scale)
    return torch.add(add, product, alpha=scale, out=out)
