"""What one prediction remembers of one batch."""

from torch import Tensor

from pcn_dist.numerics.products import PRODUCT_DTYPES, Operand, Precision


class Workspace:
    """`weights` and `saved` carry what `predict` leaves for the other rules. `saved` has a row per sample."""

    graph: tuple[list[Tensor], Tensor] | None = None  # autograd's, which outlives no compiled graph and no slicing

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.dtype = PRODUCT_DTYPES[precision]
        self.weights: list[Operand] = []
        self.saved: dict[str, Tensor] = {}

    def copy(self) -> "Workspace":
        """One that a rule can write to, and leave this as it is."""
        other = Workspace.__new__(Workspace)
        vars(other).update(vars(self), saved=dict(self.saved))
        return other
