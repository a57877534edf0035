"""Equal layers share one product.

A synchronous step treats all layers alike. So a run of equal latents is kept as one stack, [layers, samples,
width], and the predictions along it are one batched product. A step's operations then do not grow with depth.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby, pairwise

import torch
from torch import Tensor, nn

from pcn_dist.inference.nodes import Nodes
from pcn_dist.network.dense import Dense
from pcn_dist.network.initialisation import times
from pcn_dist.network.prediction import Prediction
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import ForwardCache, NodeSlice
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.products import operand
from pcn_dist.numerics.rows import plus
from pcn_dist.numerics.tracing import is_tracing
from pcn_dist.numerics.workspace import Workspace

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


@dataclass(frozen=True, eq=False)
class StackedCircuit(ClampedNetwork):
    stacks: Mapping[str, Sequence[str]]  # the latents of each

    def units(self, node: str, device: torch.device) -> Tensor:
        if node not in self.stacks:
            return super().units(node, device)
        first, layers = self.first_unit[self.stacks[node][0]], len(self.stacks[node])
        (width,) = self.network.shapes[self.stacks[node][0]]
        return torch.arange(first, first + layers * width, device=device).view(layers, 1, width)

    def spread(self, node: str, each_sample: Tensor) -> Tensor:
        return each_sample[:, None] if node in self.stacks else super().spread(node, each_sample)

    def sum_each_sample(self, node: str, values: Tensor) -> Tensor:
        return values.sum((0, 2)) if node in self.stacks else super().sum_each_sample(node, values)

    def add_up(self, parts: Iterable[tuple[NodeSlice, Tensor, float]], like: Nodes) -> dict[str, Tensor]:
        parts = sorted(parts, key=lambda part: part[2] != 1)
        totals = super().add_up([part for part in parts if part[0].layers is None], like)
        for stack in self.stacks:
            if own := [part for part in parts if part[0].node == stack]:
                totals[stack] = (_add_by_stretches if is_tracing() else _add_to_layers)(own, like[stack])
        return totals

    def lay_out(self, initial: Nodes, caches: Mapping[str, ForwardCache]) -> tuple[Nodes, list[ForwardCache]]:
        nodes = {node: start for node, start in initial.items() if self.places[node].layers is None}
        nodes |= {stack: torch.stack([initial[node] for node in latents]) for stack, latents in self.stacks.items()}
        return nodes, [_anchor(self, term, nodes, [caches[name] for name in term.names]) for term in self.terms]


def stacked(plain: ClampedNetwork) -> ClampedNetwork:
    """The circuit with its runs of equal layers stacked, or `plain` if it has none."""
    between: dict[frozenset[str], list[Term]] = {}
    for index in plain.active:
        between.setdefault(frozenset(plain.terms[index].nodes), []).append(plain.terms[index])
    stacks: dict[str, list[str]] = {}
    chains: list[tuple[str, Sequence[Term]]] = []
    for form, equal in groupby(pairwise(plain.network.latents), lambda pair: _form(plain, pair, between)):
        taken = {node for nodes in stacks.values() for node in nodes}
        pairs = [pair for pair in equal if pair[0] not in taken]
        if form and len(pairs) >= FEWEST_LAYERS:
            stack = f"{pairs[0][0]} to {pairs[-1][1]}"
            stacks[stack] = [pairs[0][0], *(upper for _, upper in pairs)]
            chains += [(stack, chain) for chain in zip(*(between[frozenset(pair)] for pair in pairs), strict=True)]
    if not stacks:
        return plain
    places = {
        **plain.places,
        **{n: NodeSlice(stack, i) for stack, nodes in stacks.items() for i, n in enumerate(nodes)},
    }
    free = tuple(dict.fromkeys(places[node].node for node in plain.free))
    chained = {term: (stack, chain) for stack, chain in chains for term in chain}
    terms = []
    for term in plain.terms:
        if term not in chained:
            terms.append(Term(term.names, term.prediction, places, free))
        elif term is chained[term][1][0]:
            stack, chain = chained[term]
            ends = {
                stacks[stack][0]: NodeSlice(stack, slice(0, -1)),
                stacks[stack][1]: NodeSlice(stack, slice(1, None)),
            }
            layers = [member.prediction for member in chain if isinstance(member.prediction, Dense)]
            terms.append(Term([member.names[0] for member in chain], DenseStack(layers), ends, free))
    kept = {field.name: getattr(plain, field.name) for field in fields(plain)}
    return replace(StackedCircuit(**kept, stacks=stacks), places=places, terms=terms, free=free)


def _add_to_layers(parts: Sequence[tuple[NodeSlice, Tensor, float]], like: Tensor) -> Tensor:
    total = torch.zeros_like(like)
    for place, part, factor in parts:
        total[place.layers].add_(part, alpha=factor)
    return total


def _add_by_stretches(parts: Sequence[tuple[NodeSlice, Tensor, float]], like: Tensor) -> Tensor:
    """The compiler would turn additions to slices into one loop full of masks."""
    spans = []
    for (_, layers), part, factor in parts:
        assert layers is not None
        covered = range(len(like))[layers if isinstance(layers, slice) else slice(layers, layers + 1)]
        spans.append((covered, part if isinstance(layers, slice) else part[None], factor))
    edges = sorted({0, len(like), *(edge for covered, _, _ in spans for edge in (covered.start, covered.stop))})
    totals = []
    for start, stop in pairwise(edges):
        total = None
        for covered, part, factor in spans:
            if start in covered:
                total = plus(total, part[start - covered.start : stop - covered.start], factor)
        totals.append(torch.zeros_like(like[start:stop]) if total is None else total)
    return torch.cat(totals)


def _anchor(clamped: ClampedNetwork, term: Term, initial: Nodes, layers: Sequence[ForwardCache]) -> ForwardCache:
    # Activations are applied anew, by the kernel that will apply them later: a node at rest then has no error at all.
    sources = zip(term.sources, term.source_activations, strict=True)
    inputs = [place.at(initial) if f is None else f.apply(place.at(initial)) for place, f in sources]
    if not isinstance(term.prediction, DenseStack):
        return layers[0]._replace(inputs=inputs)
    work = Workspace(clamped.precision)
    term.prediction.cast_weights(work)
    drive = work.saved["start"] = torch.stack([layer.drive for layer in layers])
    mean = term.activation.apply(drive)
    cache = ForwardCache(work, inputs, drive, mean, base=mean, gap=None)
    return cache if all(layer.gap is None for layer in layers) else term.aim(cache, initial)


def _form(plain: ClampedNetwork, pair: tuple[str, str], between: dict[frozenset[str], list[Term]]) -> Hashable:
    """What must be equal from one pair of neighbours to the next. Empty if these cannot be stacked."""
    network, predictions = plain.network, [term.prediction for term in between.get(frozenset(pair), [])]
    shape = network.shapes[pair[0]]
    fits = all(n in plain.free and n not in network.latent_priors and network.shapes[n] == shape for n in pair)
    if not fits or len(shape) > 1 or not all(type(p) is Dense and p.error_model is None for p in predictions):
        return ()
    return tuple((p.target == pair[1], *_traits(p)) for p in predictions)


def _traits(p: Prediction) -> tuple[Hashable, ...]:
    return p.activation, *p.source_activations, p.skip is None, p.has_bias, p.weight_factor, p.precision_weight
