"""The base class of predictions, which are the layers of a predictive coding network.

A prediction guesses the value of one node, its *target*, from other nodes, its *sources*. The cost of its error is its
*energy*. Inference moves the hidden nodes to lower the sum of all energies, and learning then moves the weights.

The letters here are:

    X   a source                W   a weight
    A   the preactivation, such as X Wᵀ + b
    E   the error, target - f(A), where f is the activation
    H   the signal, E * f'(A): minus the gradient of the energy with respect to A
"""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel, find_error_model
from pcn_dist.inference.nodes import Shape
from pcn_dist.network.activations import IDENTITY, Activation, find_activation
from pcn_dist.numerics.workspace import Workspace


class Prediction(nn.Module):
    """The base class of a network's layers. Each predicts one node from others.

    The predicted value is `f(A) + skip`, where the preactivation `A` is a function of the sources `X` and the weights
    `W`. The error `E` is the target minus the predicted value, and its energy is `precision_weight * |E|² / 2`.

    A subclass creates its parameters in `build`, and states three rules: `predict` gives `A`, `feed_back` moves the
    sources, and `hebbian` moves the weights. The last two see only the sources and the signal `H = E * f'(A)`, which
    is what makes them local. The value of a node is always a tensor of [samples, *shape of the node].

    Args:
        sources: The names of the nodes that it predicts from.
        target: The name of the node that it predicts.
        activation: The function `f`: `identity`, `relu`, `leaky_relu`, `tanh`, `sigmoid` or `gelu`. `softmax` and
            `bernoulli` mean the same here as they do for `error`.
        skip: The name of a node, of the target's shape, that is added to the prediction unchanged.
        precision_weight: A factor on this prediction's energy.
        amortised: If true, the prediction is no part of the energy. It only gives its target an initial value, and
            learns to predict where inference settles.
        source_activation: An activation that is applied to the sources before the rules see them, which gives
            `W f(X)`. A dict gives one to each source that it names.
        error: What a mismatch costs: `squared`, the cross-entropy of a `softmax` (for the label) or of `bernoulli`
            units (for the input or the label), or an `ErrorModel`, as an instance or as `module:Class`. The two
            cross-entropies bring their own activation.

    Raises:
        InputError: If an activation or the error is unknown, or they do not go together.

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
        # Every node that the predicted value depends on.
        self.reads = self.sources if skip is None else (*self.sources, skip)
        self.source_activations = _source_activations(source_activation, self.sources, target)

        error = find_error_model(error)
        self.error_model = error if isinstance(error, ErrorModel) else None
        if isinstance(error, str) and error != "squared":  # a cross-entropy, which is part of its activation
            if self.activation is not IDENTITY:
                raise InputError(f"A {error} error on {target} takes no activation: it has its own.")
            self.activation = find_activation(error)

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        """Create the parameters. The network calls this when it is made.

        Args:
            source_shapes: The shape of one sample of each source.
            target_shape: The shape of one sample of the target.
        """

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        """Compute the preactivation `A`.

        Args:
            work: This prediction's scratch space for the batch. To pass a tensor to the other rules, put it in the
                dict `work.saved`. It must have a row for each sample.
            sources: The value of each source.

        Returns:
            The preactivation, of the target's shape. The caller applies the activation and the skip.
        """
        raise NotImplementedError

    def follow(self, work: Workspace, initial: Sequence[Tensor], deltas: Sequence[Tensor | None]) -> Tensor:
        """Compute the preactivation after inference has moved the sources. By default, this calls `predict`.

        A linear prediction overrides it to multiply the deltas alone. In low precision, a small delta would be lost
        when the whole value is rounded.

        Args:
            work: The scratch space that `predict` filled.
            initial: The value of each source that `predict` saw.
            deltas: How far each source has moved since then, or None if it has not.

        Returns:
            The preactivation at `initial + deltas`.
        """
        moved = [value if delta is None else value + delta for value, delta in zip(initial, deltas, strict=True)]
        return self.predict(work, moved)

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        """Send the signal back to the sources: add `scale * H dA/dX` to a tensor for each.

        Args:
            work: The scratch space that `predict` filled.
            signal: `H`, of the target's shape.
            into: For each source, the tensor to add to in place. A source that is clamped to data has None.
            scale: The factor on what is added.
        """
        raise NotImplementedError

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        """Apply the learning rule: add `scale * H dA/dW`, summed over the samples, to a tensor for each weight.

        Args:
            work: The scratch space that `predict` filled.
            sources: The value of each source.
            signal: `H`, of the target's shape.
            into: For each of `learned_parameters()`, the tensor to add to in place.
            scale: The factor on what is added.
        """
        raise NotImplementedError

    def learned_parameters(self) -> list[nn.Parameter]:
        """List the parameters that `hebbian` gets a tensor for.

        Returns:
            By default, those that require a gradient. One that does not is never updated, even if it is listed.
        """
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def multiply_adds(self) -> int:
        """Estimate the cost of `predict`.

        Returns:
            The number of multiply-adds for one sample. By default, one for each weight.
        """
        return sum(parameter.numel() for parameter in self.parameters())


class BuiltInPrediction(Prediction):
    """A prediction whose rules return their results, where `feed_back` and `hebbian` add them to given tensors.

    The engine calls these rules directly, which spares it a tensor of zeros and an addition for each result. Despite
    their names, the results are minus the energy's gradients, because the signal `H` is: they point downhill.
    """

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        """Compute what `feed_back` adds.

        Args:
            work: The scratch space that `predict` filled.
            signal: `H`, of the target's shape.
            wanted: For each source, whether its result is needed.

        Returns:
            `H dA/dX` for each source that is wanted, and None for the others.
        """
        raise NotImplementedError

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        """Compute what `hebbian` adds.

        Args:
            work: The scratch space that `predict` filled.
            sources: The value of each source.
            signal: `H`, of the target's shape.

        Returns:
            `H dA/dW` for each of `learned_parameters()`, summed over the samples.
        """
        raise NotImplementedError

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        wanted = [total is not None for total in into]
        _add_each(self.source_gradients(work, signal, wanted), into, scale)

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        _add_each(self.weight_gradients(work, sources, signal), into, scale)


def _source_activations(names: str | Mapping[str, str], sources: Sequence[str], target: str) -> list[Activation]:
    """Return each source's activation, given one name for all of them or a name for some."""
    if isinstance(names, str):
        names = dict.fromkeys(sources, names)
    if set(names) - set(sources):
        raise InputError(f"source_activation names a node that is no source of {target}.")
    activations = [find_activation(names.get(node, "identity")) for node in sources]
    if any(activation.cross_entropy for activation in activations):
        raise InputError("softmax and bernoulli cannot activate a source.")
    return activations


def _add_each(terms: Sequence[Tensor | None], totals: Sequence[Tensor | None], scale: float) -> None:
    for term, total in zip(terms, totals, strict=True):
        if term is not None and total is not None:
            total.add_(term, alpha=scale)
