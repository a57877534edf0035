"""A network: named nodes, and predictions between them."""

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from torch import nn

from pcn_dist.config.coerce import build
from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.config import Prior
from pcn_dist.network.prediction import Prediction
from pcn_dist.network.table import as_table

# In a recurrent network, "previous_x1" holds the value at which "x1" settled one frame earlier.
PREVIOUS = "previous_"


class Network(nn.Module):
    """Data is clamped to the nodes `input` and `label`. The rest are latents.

    A feed-forward start takes each node's value from the first listed prediction that can give one.
    `starts_from_noise` makes noise the default start instead. `nodes` gives the shape of one sample of each, and
    `priors` is as `model.priors`. Printing a network gives a table of its predictions.

    Example:
        >>> up = pcn_dist.Dense(["input"], "x1", activation="relu")
        >>> out = pcn_dist.Dense(["x1"], "label", activation="softmax")
        >>> pcn_dist.Network({"input": 64, "x1": 32, "label": 10}, {"up": up, "out": out})
        Network of 2,368 weights
        prediction  type   from        to          activation  weights
        up          Dense  input [64]  x1 [32]     relu        2,048
        out         Dense  x1 [32]     label [10]  softmax     320
    """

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
        self.shapes: dict[str, Shape] = {
            name: (shape,) if isinstance(shape, int) else tuple(shape) for name, shape in nodes.items()
        }
        self.predictions = dict(predictions)
        self.starts_from_noise = starts_from_noise
        self.remembered = [name.removeprefix(PREVIOUS) for name in nodes if name.startswith(PREVIOUS)]
        self.latents = [name for name in nodes if name not in (INPUT, LABEL) and not name.startswith(PREVIOUS)]
        self.latent_priors: dict[str, Prior] = {}
        self.add_priors(priors or {})
        self._check_wiring()
        self.feed_forward_order = self._sources_first()
        for name, prediction in predictions.items():
            if not name.isidentifier() or hasattr(self, name):
                raise InputError(f"{name!r} cannot name a prediction. Choose another plain word.")
            prediction.build([self.shapes[node] for node in prediction.sources], self.shapes[prediction.target])
            self.add_module(name, prediction)

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of {sum(weight.numel() for weight in self.parameters()):,} weights"
        return f"{title}\n{as_table(self.shapes, self.predictions, self.latent_priors)}"

    def follow_model(self) -> None:
        """Catch up with the user's model that this was made of, which may since have been pruned or altered."""
        if self.follow_origin is not None:
            self.follow_origin(self)

    def add_priors(self, priors: Mapping[str, Prior | Mapping[str, float]]) -> None:
        for node, prior in priors.items():
            if node not in self.latents:
                raise InputError(f"model.priors names no latent: {node}. {suggest(node, self.latents)}")
            is_built = isinstance(prior, Prior)
            self.latent_priors[node] = prior if is_built else build(Prior, prior, f"model.priors.{node}")  # type: ignore[assignment]

    def learned_weights(self) -> list[nn.Parameter]:
        """Those that are not frozen, each once."""
        return list(dict.fromkeys(weight for weight in self.listed_weights() if weight.requires_grad))

    def listed_weights(self) -> list[nn.Parameter]:
        """As a checkpoint numbers their moments. A frozen dense or convolutional weight keeps its number."""
        return [weight for p in self.predictions.values() for weight in p.learned_parameters()]

    def weights_by_prediction(self) -> dict[str, list[nn.Parameter]]:
        return {name: prediction.learned_parameters() for name, prediction in self.predictions.items()}

    def multiply_adds(self) -> int:
        """Roughly what a forward pass costs for one sample."""
        return sum(prediction.multiply_adds() for prediction in self.predictions.values())

    def outer_weights(self) -> set[nn.Parameter]:
        """Those that are no map between hidden features, which is what Muon is for."""
        return {weight for p in self.predictions.values() if p.target == LABEL for weight in p.parameters()}

    @property
    def energy_names(self) -> list[str]:
        """The terms of the energy: each prediction, then each prior."""
        return [*self.predictions, *(f"prior/{node}" for node in self.latent_priors)]

    def predictors(self, node: str) -> list[Prediction]:
        """The predictions of `node` that are part of the energy."""
        return [p for p in self.predictions.values() if p.target == node and not p.amortised]

    def readers(self, node: str) -> list[Prediction]:
        """The predictions from `node` that are part of the energy."""
        return [p for p in self.predictions.values() if node in p.reads and not p.amortised]

    @property
    def is_discriminative(self) -> bool:
        """Whether one feed-forward pass takes the input to the label."""
        roots = [node for node in self.shapes if not self.predictors(node)]
        is_chain = self.feed_forward_order is not None and roots == [INPUT]
        return is_chain and LABEL in self.shapes and not self.readers(LABEL)

    @property
    def loss_column(self) -> int | None:
        """Which of `energy_names` is the label's loss, if a feed-forward pass reaches that."""
        if not self.is_discriminative:
            return None
        return next(i for i, p in enumerate(self.predictions.values()) if p.target == LABEL and not p.amortised)

    @property
    def classifies(self) -> bool:
        return LABEL in self.shapes and not self.remembered

    @property
    def predicts_input(self) -> bool:
        return bool(self.predictors(INPUT))

    @property
    def generates_from_label(self) -> bool:
        """Whether a chain of predictions leads from the label to the input."""
        reached = {LABEL}
        for _ in self.shapes:
            reached |= {p.target for node in reached for p in self.readers(node)}
        return INPUT in reached and not self.remembered

    def _sources_first(self) -> list[str] | None:
        """The nodes, sources first, if each has at most one prediction and there is no cycle."""
        if any(len(self.predictors(node)) > 1 for node in self.shapes):
            return None
        graph = {node: [read for p in self.predictors(node) for read in p.reads] for node in self.shapes}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError:
            return None

    def _check_wiring(self) -> None:
        if INPUT not in self.shapes or not self.predictions:
            raise InputError(f"A network needs a node named {INPUT}, and at least one prediction.")
        for name, p in self.predictions.items():
            for node in (*p.reads, p.target):
                if node not in self.shapes:
                    raise InputError(f"Prediction {name} names no node: {node}. {suggest(node, self.shapes)}")
            if not p.sources or p.target in p.reads or len(set(p.sources)) < len(p.sources):
                raise InputError(f"Prediction {name} needs distinct sources, none of them its own target.")
            if p.skip is not None and self.shapes[p.skip] != self.shapes[p.target]:
                raise InputError(f"Prediction {name} skips from {p.skip} to {p.target}, whose shapes differ.")
            if p.activation.is_softmax and (p.target != LABEL or p.skip is not None):
                raise InputError(f"Prediction {name}: softmax is only for the node {LABEL}, with no skip.")
            if p.activation.cross_entropy and (p.target not in (INPUT, LABEL) or p.skip is not None or p.error_model):
                raise InputError(f"Prediction {name}: {p.activation.name} is for {INPUT} or {LABEL}, with no skip.")
        used = {node for p in self.predictions.values() for node in (*p.reads, p.target)}
        for node in self.shapes:
            if node not in used:
                raise InputError(f"No prediction uses the node {node}.")
        for node in self.remembered:
            if self.shapes.get(node) != self.shapes[PREVIOUS + node]:
                raise InputError(f"The node {PREVIOUS}{node} needs a node {node} of the same shape.")
