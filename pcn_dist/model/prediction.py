"""What every prediction is: the nodes that it joins, and three local rules."""

from collections.abc import Sequence

from torch import Tensor, nn

from pcn_dist.errors import InputError, suggest
from pcn_dist.model.activations import ACTIVATIONS
from pcn_dist.model.workspace import Workspace

Shape = tuple[int, ...]


class Prediction(nn.Module):
    """Predicts the node `target` as f(A) + `skip`, where the drive A depends on the nodes `sources`.

    With E = target - prediction, its energy is `precision_weight` * |E|^2 / 2. The rules see only the
    signal H = E * f'(A) and the sources, which is what makes them local.

    An `amortised` prediction is no part of the energy: it gives its target a starting value, and learns
    to predict where inference settles.
    """

    def __init__(
        self,
        sources: Sequence[str],
        target: str,
        *,
        activation: str = "identity",
        skip: str | None = None,
        precision_weight: float = 1.0,
        amortised: bool = False,
    ) -> None:
        super().__init__()
        if activation not in ACTIVATIONS:
            raise InputError(f"Unknown activation {activation}. {suggest(activation, ACTIVATIONS)}")
        self.sources = (sources,) if isinstance(sources, str) else tuple(sources)
        self.target = target
        self.activation = ACTIVATIONS[activation]
        self.skip = skip
        self.precision_weight = precision_weight
        self.amortised = amortised
        self.reads = self.sources if skip is None else (*self.sources, skip)

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        """Create the parameters. The network calls this once, with the shapes of one sample."""

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        """The drive A. Leave in `work` what the other rules need."""
        raise NotImplementedError

    def follow(self, work: Workspace, starts: Sequence[Tensor], shifts: Sequence[Tensor | None]) -> Tensor:
        """The drive once the sources have moved from `starts`, which `predict` saw, by `shifts`.

        A linear prediction overrides this to multiply the shifts alone: in low precision a small shift
        would be lost in the rounding of the whole state.
        """
        moved = [start if shift is None else start + shift for start, shift in zip(starts, shifts, strict=True)]
        return self.predict(work, moved)

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        """Add scale * H dA/dX to the tensor of each source. A clamped source has None."""
        raise NotImplementedError

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        """Add scale * H dA/dW, summed over the batch, to the tensor of each of `learned_parameters`."""
        raise NotImplementedError

    def learned_parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def multiply_adds(self) -> int:
        """Roughly what `predict` costs for one sample."""
        return sum(parameter.numel() for parameter in self.parameters())
