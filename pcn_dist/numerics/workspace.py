"""The scratch space in which a prediction, which is one layer of a network, keeps what it needs during one batch."""

from torch import Tensor

from pcn_dist.numerics.products import PRODUCT_DTYPES, Operand, Precision

# What a prediction's ReLUs and maxima chose in the first pass of a batch, by name: a mask, or the winners' indices.
Gates = dict[str, Tensor]


class Workspace:
    """What `Prediction.predict` leaves for the other rules of the same prediction, much like autograd's `ctx`.

    `predict` is the layer's forward pass. The other rules are its hand-written backward passes, to its inputs (its
    *sources*) and to its weights. Inference repeats the passes many times on one batch, with the same weights.

    Attributes:
        precision: The precision of matrix products: `fp32`, `bf16` or `fp16`.
        dtype: The dtype that their factors are rounded to, or None under `fp32`.
        weights: The weights, rounded once so that every step of inference can use them.
        saved: Tensors by name. Each must have a row for each sample, since samples may be sliced out.
        gates: Under `inference.hold_gates`, the first pass fills this, and later passes follow it. Otherwise None.
        graph: The sources and the output of a forward pass that autograd has recorded. It is dropped when the
            workspace is sliced, or crosses into or out of a compiled graph.
    """

    graph: tuple[list[Tensor], Tensor] | None = None

    def __init__(self, precision: Precision, gates: Gates | None = None) -> None:
        self.precision = precision
        self.dtype = PRODUCT_DTYPES[precision]
        self.weights: list[Operand] = []
        self.saved: dict[str, Tensor] = {}
        self.gates = gates

    def copy(self) -> "Workspace":
        """Return a workspace with the same tensors, to which a rule can save without changing this one."""
        other = Workspace.__new__(Workspace)
        vars(other).update(vars(self))
        other.saved = dict(self.saved)
        return other
