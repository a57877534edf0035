"""The network: a graph of named nodes, and of the predictions between them.

A *node* holds a tensor for each sample, and a *prediction* is a layer that guesses one node from others.

The nodes `input` and `label` can be *clamped*, that is, held at the data.
The *latents* are the nodes that inference moves, so as to lower the *energy*: the sum of the costs of all predictions'
errors. This file holds only the structure and the weights. Inference and learning are in `rules/`.
"""

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from torch import nn

from pcn_dist.config.coerce import build
from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.config import Prior
from pcn_dist.network.prediction import Prediction
from pcn_dist.network.table import as_table
from pcn_dist.pickling import picklable

# In a recurrent network, "previous_x1" holds the value at which "x1" settled one frame earlier.
PREVIOUS = "previous_"


@picklable
class Network(nn.Module):
    """A predictive coding network: named nodes, and predictions between them.

    The nodes `input` and `label` are clamped to data, that is, held at its values. A node named `previous_NODE` makes
    the network recurrent: it holds the value at which `NODE` settled one frame earlier. All other nodes are latents,
    which inference moves so as to lower the energy, the summed cost of the predictions' errors.

    A network has no `forward`: pass it to `Trainer`, or to `infer` and `learn`. Printing it gives a table.

    Args:
        nodes: The shape of one sample of each node, by name. An integer is the length of a vector. One node must be
            named `input`.
        predictions: The predictions, by name. Each gets its parameters here, and becomes a submodule of that name.
            Where inference starts from a forward pass, a node takes its value from the first one that can give it.
        starts_from_noise: Whether inference starts the latents from noise by default, and not from a forward pass.
        priors: Penalties on latents that are added to the energy, as in `{"x1": {"l1": 0.5, "l2": 0.1}}`.

    Attributes:
        shapes: The shape of one sample of each node, by name.
        predictions: The predictions, by name.
        latents: The names of the latents, in the order of `nodes`.
        latent_priors: The priors, by the latent's name.
        remembered: The names of the nodes that have a `previous_` node. It is empty unless the network is recurrent.
        feed_forward_order: The nodes, each after those that predict it. It is None if the predictions form a cycle,
            or if a node has more than one.

    Raises:
        InputError: If the nodes and the predictions do not fit each other.

    Example:
        >>> up = pcn_dist.Dense(["input"], "x1", activation="relu")
        >>> out = pcn_dist.Dense(["x1"], "label", activation="softmax")
        >>> pcn_dist.Network({"input": 64, "x1": 32, "label": 10}, {"up": up, "out": out})
        Network of 2,368 weights
        prediction  type   from        to          activation  weights
        up          Dense  input [64]  x1 [32]     relu        2,048
        out         Dense  x1 [32]     label [10]  softmax     320
    """

    # Set only in a network that was made from a user's `nn.Sequential`: it brings the network up to date with that.
    follow_origin: Callable[["Network"], None] | None = None

    def __init__(
        self,
        nodes: Mapping[str, int | Sequence[int]],
        predictions: Mapping[str, Prediction],
        *,
        starts_from_noise: bool = False,
        priors: Mapping[str, Prior | Mapping[str, float]] | None = None,
    ) -> None:
        super().__init__()
        self.shapes = {name: _as_shape(shape) for name, shape in nodes.items()}
        self.predictions = dict(predictions)
        self.starts_from_noise = starts_from_noise
        self.remembered = [name.removeprefix(PREVIOUS) for name in nodes if name.startswith(PREVIOUS)]
        self.latents = [name for name in nodes if name not in (INPUT, LABEL) and not name.startswith(PREVIOUS)]
        self.latent_priors: dict[str, Prior] = {}
        self.add_priors(priors or {})
        _check_wiring(self)
        self.feed_forward_order = _feed_forward_order(self)

        for name, prediction in predictions.items():
            if not name.isidentifier() or hasattr(self, name):
                raise InputError(f"{name!r} cannot name a prediction. Choose another plain word.")
            source_shapes = [self.shapes[node] for node in prediction.sources]
            prediction.build(source_shapes, self.shapes[prediction.target])
            self.add_module(name, prediction)

    def __repr__(self) -> str:
        weights = sum(weight.numel() for weight in self.parameters())
        table = as_table(self.shapes, self.predictions, self.latent_priors)
        return f"{type(self).__name__} of {weights:,} weights\n{table}"

    def follow_model(self) -> None:
        """Catch up with the user's model that this network was made from, which may have been pruned or altered.

        `Trainer`, `infer` and `learn` call this themselves. It does nothing to a network that was built directly.
        """
        if self.follow_origin is not None:
            self.follow_origin(self)

    def add_priors(self, priors: Mapping[str, Prior | Mapping[str, float]]) -> None:
        """Add penalties on latents to the energy. A latent's new prior replaces its old one.

        Args:
            priors: For each latent's name, a factor `l1` on the sum of its magnitudes, a factor `l2` on half the sum
                of its squares, or both, as in `{"x1": {"l1": 0.5}}`.

        Raises:
            InputError: If a name is not that of a latent, or a prior is not valid.
        """
        for node, prior in priors.items():
            if node not in self.latents:
                raise InputError(f"model.priors names no latent: {node}. {suggest(node, self.latents)}")
            if isinstance(prior, Prior):
                self.latent_priors[node] = prior
            else:
                self.latent_priors[node] = build(Prior, prior, f"model.priors.{node}")

    def learned_weights(self) -> list[nn.Parameter]:
        """List the parameters that training updates.

        Returns:
            Those that require a gradient. One that several predictions share is listed once.
        """
        learned = [weight for weight in self.listed_weights() if weight.requires_grad]
        return list(dict.fromkeys(learned))

    @property
    def has_output(self) -> bool:
        """Whether this rank computes the network's answer. Of a pipeline's stages, only the last does."""
        return True

    def listed_weights(self) -> list[nn.Parameter]:
        """List the parameters in the order by which a checkpoint numbers their optimizer state.

        Returns:
            The `learned_parameters()` of each prediction in turn. A frozen dense or convolutional weight is among
            them, and so keeps its number.
        """
        return [weight for prediction in self.predictions.values() for weight in prediction.learned_parameters()]

    def weights_by_prediction(self) -> dict[str, list[nn.Parameter]]:
        """Group the parameters by the prediction that learns them.

        Returns:
            The `learned_parameters()` of each prediction, by its name.
        """
        return {name: prediction.learned_parameters() for name, prediction in self.predictions.items()}

    def multiply_adds(self) -> int:
        """Estimate the cost of a forward pass.

        Returns:
            The number of multiply-adds for one sample.
        """
        return sum(prediction.multiply_adds() for prediction in self.predictions.values())

    def outer_weights(self) -> set[nn.Parameter]:
        """Find the parameters that the Muon optimizer leaves out, since it is for maps between hidden features.

        Returns:
            The parameters of the predictions of the label.
        """
        of_label = [prediction for prediction in self.predictions.values() if prediction.target == LABEL]
        return {weight for prediction in of_label for weight in prediction.parameters()}

    @property
    def energy_names(self) -> list[str]:
        """The names of the energy's terms: each prediction's name, and then `prior/NODE` for each prior."""
        return [*self.predictions, *(f"prior/{node}" for node in self.latent_priors)]

    def predictors(self, node: str) -> list[Prediction]:
        """Find the predictions of a node.

        Args:
            node: The node's name.

        Returns:
            The predictions whose target it is. Amortised ones, which only give a node its starting value, are left out.
        """
        return [
            prediction
            for prediction in self.predictions.values()
            if prediction.target == node and not prediction.amortised
        ]

    def readers(self, node: str) -> list[Prediction]:
        """Find the predictions that depend on a node.

        Args:
            node: The node's name.

        Returns:
            The predictions that have it as a source or as their skip. Amortised ones, which only give a node its
            starting value, are left out.
        """
        return [
            prediction
            for prediction in self.predictions.values()
            if node in prediction.reads and not prediction.amortised
        ]

    @property
    def is_discriminative(self) -> bool:
        """Whether one forward pass leads from the input to every other node, and ends at the label."""
        if self.feed_forward_order is None or LABEL not in self.shapes:
            return False
        unpredicted = [node for node in self.shapes if not self.predictors(node)]
        return unpredicted == [INPUT] and not self.readers(LABEL)

    @property
    def loss_column(self) -> int | None:
        """The index in `energy_names` of the label's loss, or None if the network is not discriminative."""
        if not self.is_discriminative:
            return None
        (label_prediction,) = self.predictors(LABEL)
        return list(self.predictions.values()).index(label_prediction)

    @property
    def classifies(self) -> bool:
        """Whether a label can be inferred from an input: the network has a label, and is not recurrent."""
        return LABEL in self.shapes and not self.remembered

    @property
    def predicts_input(self) -> bool:
        """Whether the energy holds a prediction of the input."""
        return bool(self.predictors(INPUT))

    @property
    def generates_from_label(self) -> bool:
        """Whether a chain of predictions leads from the label to the input, in a network that is not recurrent."""
        reached = {LABEL}
        for _ in self.shapes:  # no chain needs more links than there are nodes
            reached |= {prediction.target for node in reached for prediction in self.readers(node)}
        return INPUT in reached and not self.remembered


def _as_shape(shape: int | Sequence[int]) -> Shape:
    return (shape,) if isinstance(shape, int) else tuple(shape)


def _feed_forward_order(network: Network) -> list[str] | None:
    """Sort the nodes so that sources come first. Return None if there is a cycle, or a node has two predictions."""
    depends_on = {}
    for node in network.shapes:
        predictors = network.predictors(node)
        if len(predictors) > 1:
            return None
        depends_on[node] = predictors[0].reads if predictors else ()
    try:
        return list(TopologicalSorter(depends_on).static_order())
    except CycleError:
        return None


def _check_wiring(network: Network) -> None:
    """Raise an InputError unless the nodes and the predictions fit each other."""
    shapes = network.shapes
    if INPUT not in shapes or not network.predictions:
        raise InputError(f"A network needs a node named {INPUT}, and at least one prediction.")

    used_nodes: set[str] = set()
    for name, prediction in network.predictions.items():
        _check_prediction(name, prediction, shapes)
        used_nodes.update(prediction.reads, [prediction.target])
    for node in shapes:
        if node not in used_nodes:
            raise InputError(f"No prediction uses the node {node}.")

    for node in network.remembered:
        if shapes.get(node) != shapes[PREVIOUS + node]:
            raise InputError(f"The node {PREVIOUS}{node} needs a node {node} of the same shape.")


def _check_prediction(name: str, prediction: Prediction, shapes: Mapping[str, Shape]) -> None:
    """Raise an InputError unless a prediction's nodes exist, and suit its skip and its activation."""
    sources = prediction.sources
    target = prediction.target
    skip = prediction.skip
    activation = prediction.activation

    for node in (*prediction.reads, target):
        if node not in shapes:
            raise InputError(f"Prediction {name} names no node: {node}. {suggest(node, shapes)}")
    if not sources or target in prediction.reads or len(set(sources)) < len(sources):
        raise InputError(f"Prediction {name} needs distinct sources, none of them its own target.")
    if skip is not None and shapes[skip] != shapes[target]:
        raise InputError(f"Prediction {name} skips from {skip} to {target}, whose shapes differ.")
    if activation.is_softmax and (target != LABEL or skip is not None):
        raise InputError(f"Prediction {name}: softmax is only for the node {LABEL}, with no skip.")
    if activation.cross_entropy and (target not in (INPUT, LABEL) or skip is not None or prediction.error_model):
        raise InputError(f"Prediction {name}: {activation.name} is for {INPUT} or {LABEL}, with no skip.")
