"""Equal layers share one product.

A synchronous step treats all layers alike. So a run of equal latents is kept as one block, [layers, samples,
width], and the predictions along it are one batched product. A step's operations then do not grow with depth.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import torch
from torch import Tensor, nn

from pcn_dist.model.dense import Dense
from pcn_dist.model.initialisation import times
from pcn_dist.model.prediction import Prediction
from pcn_dist.model.products import operand
from pcn_dist.model.workspace import Workspace
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.link import Link
from pcn_dist.rules.state import Anchor, Nodes, Place

# Fewer gain more from skipping the errors that are still zero.
FEWEST_LAYERS = 3


class DenseStack(Dense):
    """Equal dense layers, on values with one more leading axis. The layers keep their own weights."""

    def __init__(self, layers: Sequence[Dense]) -> None:
        nn.Module.__init__(self)
        own = vars(self)
        own.update({name: value for name, value in vars(layers[0]).items() if name not in own}, layers=tuple(layers))

    def cast_weights(self, work: Workspace) -> None:
        weights = torch.stack([layer.weight for layer in vars(self)["layers"]])
        work.weights = [operand(times(weights, self.weight_factor), work.dtype)]

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        self.cast_weights(work)
        biases = torch.stack([layer.bias for layer in vars(self)["layers"]])[:, None] if self.has_bias else None
        work.saved["start"] = self.product(work, sources, biases)
        return work.saved["start"]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        stacked = super().weight_gradients(work, sources, signal)
        return [gradient for layer in zip(*(part.unbind() for part in stacked), strict=True) for gradient in layer]

    def learned_parameters(self) -> list[nn.Parameter]:
        return [weight for layer in vars(self)["layers"] for weight in layer.learned_parameters()]


def stacked(plain: Circuit) -> Circuit:
    """The circuit with its runs of equal layers stacked, or `plain` if it has none."""
    between: dict[frozenset[str], list[Link]] = {}
    for index in plain.active:
        between.setdefault(frozenset(plain.links[index].blocks), []).append(plain.links[index])
    stacks: dict[str, list[str]] = {}
    chains: list[tuple[str, Sequence[Link]]] = []
    for form, equal in groupby(pairwise(plain.network.latents), lambda pair: _form(plain, pair, between)):
        taken = {node for nodes in stacks.values() for node in nodes}
        pairs = [pair for pair in equal if pair[0] not in taken]
        if form and len(pairs) >= FEWEST_LAYERS:
            block = f"{pairs[0][0]} to {pairs[-1][1]}"
            stacks[block] = [pairs[0][0], *(upper for _, upper in pairs)]
            chains += [(block, chain) for chain in zip(*(between[frozenset(pair)] for pair in pairs), strict=True)]
    if not stacks:
        return plain
    places = {**plain.places, **{n: Place(block, i) for block, nodes in stacks.items() for i, n in enumerate(nodes)}}
    free = tuple(dict.fromkeys(places[node].block for node in plain.free))
    chained = {link: (block, chain) for block, chain in chains for link in chain}
    links = []
    for link in plain.links:
        if link not in chained:
            links.append(Link(link.names, link.prediction, places, free))
        elif link is chained[link][1][0]:
            block, chain = chained[link]
            ends = {stacks[block][0]: Place(block, slice(0, -1)), stacks[block][1]: Place(block, slice(1, None))}
            layers = [member.prediction for member in chain if isinstance(member.prediction, Dense)]
            links.append(Link([member.names[0] for member in chain], DenseStack(layers), ends, free))
    return replace(plain, places=places, links=links, free=free, layers=plain, stacks=stacks)


def stack_anchors(circuit: Circuit, starts: Nodes, anchors: Sequence[Anchor]) -> tuple[dict[str, Tensor], list[Anchor]]:
    """From the feed-forward pass, which goes layer by layer."""
    blocks = {node: start for node, start in starts.items() if circuit.places[node].layers is None}
    blocks |= {block: torch.stack([starts[node] for node in nodes]) for block, nodes in circuit.stacks.items()}
    by_name = dict(zip(circuit.network.predictions, anchors, strict=True))
    return blocks, [_anchor(circuit, link, blocks, [by_name[name] for name in link.names]) for link in circuit.links]


def _anchor(circuit: Circuit, link: Link, starts: Nodes, layers: Sequence[Anchor]) -> Anchor:
    # Activations are applied anew, by the kernel that will apply them later: a node at rest then has no error at all.
    sources = zip(link.sources, link.source_activations, strict=True)
    inputs = [place.at(starts) if f is None else f.apply(place.at(starts)) for place, f in sources]
    if not isinstance(link.prediction, DenseStack):
        return layers[0]._replace(inputs=inputs)
    work = Workspace(circuit.precision)
    link.prediction.cast_weights(work)
    drive = work.saved["start"] = torch.stack([layer.drive for layer in layers])
    mean = link.activation.apply(drive)
    anchor = Anchor(work, inputs, drive, mean, base=mean, gap=None)
    return anchor if all(layer.gap is None for layer in layers) else link.aim(anchor, starts)


def _form(plain: Circuit, pair: tuple[str, str], between: dict[frozenset[str], list[Link]]) -> Hashable:
    """What must be equal from one pair of neighbours to the next. Empty if these cannot be stacked."""
    network, predictions = plain.network, [link.prediction for link in between.get(frozenset(pair), [])]
    shape = network.shapes[pair[0]]
    fits = all(n in plain.free and n not in network.latent_priors and network.shapes[n] == shape for n in pair)
    if not fits or len(shape) > 1 or not all(type(p) is Dense and p.error_model is None for p in predictions):
        return ()
    return tuple((p.target == pair[1], *_traits(p)) for p in predictions)


def _traits(p: Prediction) -> tuple[Hashable, ...]:
    return p.activation, *p.source_activations, p.skip is None, p.has_bias, p.weight_factor, p.precision_weight
