"""What every prediction is: the nodes that it joins, and three local rules."""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel, find_error_model
from pcn_dist.inference.nodes import Shape
from pcn_dist.network.activations import IDENTITY, find_activation
from pcn_dist.numerics.workspace import Workspace


class Prediction(nn.Module):
    """Predicts the node `target` as f(A) + `skip`, where the drive A depends on the nodes `sources`.

    With E = target - prediction, its energy is `precision_weight` * |E|^2 / 2, unless `error` is `softmax`,
    `bernoulli` or an `ErrorModel`. The rules see only the signal H = E * f'(A) and the sources, which is what
    makes them local. Every tensor is [samples, *shape of its node].

    `source_activation` is applied to the sources before the rules see them, which gives W f(x). A dict gives one
    for each source that it names.

    An `amortised` prediction is no part of the energy: it gives its target a starting value, and learns
    to predict where inference settles.

    Example:
        >>> class Gain(pcn_dist.Prediction):
        ...     def build(self, source_shapes, target_shape):
        ...         self.gain = torch.nn.Parameter(torch.ones(target_shape))
        ...     def predict(self, work, sources):
        ...         return sources[0] * self.gain
        ...     def feed_back(self, work, signal, into, scale):
        ...         into[0].addcmul_(signal, self.gain, value=scale)
        ...     def hebbian(self, work, sources, signal, into, scale):
        ...         into[0].add_((signal * sources[0]).sum(0), alpha=scale)
        >>> net = pcn_dist.Network({"input": 3, "label": 3}, {"only": Gain(["input"], "label")})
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
        source_activation: str | Mapping[str, str] = "identity",
        error: str | ErrorModel = "squared",
    ) -> None:
        super().__init__()
        self.sources = (sources,) if isinstance(sources, str) else tuple(sources)
        self.target = target
        self.activation = find_activation(activation)
        self.skip = skip
        self.precision_weight = precision_weight
        self.amortised = amortised
        self.reads = self.sources if skip is None else (*self.sources, skip)
        if isinstance(source_activation, str):
            source_activation = dict.fromkeys(self.sources, source_activation)
        if set(source_activation) - set(self.sources):
            raise InputError(f"source_activation names a node that is no source of {target}.")
        self.source_activations = [find_activation(source_activation.get(node, "identity")) for node in self.sources]
        if any(f.cross_entropy for f in self.source_activations):
            raise InputError("softmax and bernoulli cannot activate a source.")
        error = find_error_model(error)
        self.error_model = error if isinstance(error, ErrorModel) else None
        if isinstance(error, str) and error != "squared":
            if self.activation is not IDENTITY:
                raise InputError(f"A {error} error on {target} takes no activation: it has its own.")
            self.activation = find_activation(error)

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        """Create the parameters. The network calls this once, with the shapes of one sample."""

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        """The drive A. Leave in `work` what the other rules need."""
        raise NotImplementedError

    def follow(self, work: Workspace, initial: Sequence[Tensor], deltas: Sequence[Tensor | None]) -> Tensor:
        """The drive once the sources have moved from `initial`, which `predict` saw, by `deltas`.

        A linear prediction overrides this to multiply the shifts alone: in low precision a small shift
        would be lost in the rounding of the whole state.
        """
        moved = [start if shift is None else start + shift for start, shift in zip(initial, deltas, strict=True)]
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
        """What `hebbian` has a tensor for. One that does not require a gradient stays as it is."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def multiply_adds(self) -> int:
        """Roughly what `predict` costs for one sample."""
        return sum(parameter.numel() for parameter in self.parameters())


class BuiltInPrediction(Prediction):
    """Its rules return their results, which spares the engine a buffer of zeros and an addition for each."""

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        """H dA/dX of each wanted source."""
        raise NotImplementedError

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        """H dA/dW of each of `learned_parameters`, summed over the batch."""
        raise NotImplementedError

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        _add(self.source_gradients(work, signal, [total is not None for total in into]), into, scale)

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        _add(self.weight_gradients(work, sources, signal), into, scale)


def _add(terms: Sequence[Tensor | None], totals: Sequence[Tensor | None], scale: float) -> None:
    for term, total in zip(terms, totals, strict=True):
        if term is not None and total is not None:
            total.add_(term, alpha=scale)
