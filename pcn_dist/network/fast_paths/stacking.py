"""Equal layers share one batched product, so that a step of inference takes no more operations in a deeper network.

A step in which all latents move together treats all layers alike. So a run of equal latents is kept as one node, a
*stack* of [layers, samples, width]. The predictions between its neighbours form *chains*: one going up, one going down,
or both. Each chain becomes one term, which predicts one slice of the stack from another.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pcn_dist.inference.nodes import Nodes
from pcn_dist.network.dense import Dense
from pcn_dist.network.initialisation import times
from pcn_dist.network.rules.clamped_network import ClampedNetwork, Summand, unscaled_first
from pcn_dist.network.rules.state import ForwardCache, NodeSlice
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.products import operand
from pcn_dist.numerics.rows import plus
from pcn_dist.numerics.tracing import is_tracing
from pcn_dist.numerics.workspace import Gates, Workspace

# The shortest run that is stacked. A shorter one is faster unstacked, where errors that are still zero cost no work.
FEWEST_LAYERS = 3


class DenseStack(Dense):
    """Equal dense layers as one prediction, on values of [layers, samples, width]. The layers keep their weights."""

    def __init__(self, layers: Sequence[Dense]) -> None:
        # It takes the first layer's options, and none of its parameters or hooks.
        nn.Module.__init__(self)
        for name, value in vars(layers[0]).items():
            vars(self).setdefault(name, value)
        self.layers = tuple(layers)  # a tuple registers no submodules

    def stack_weights(self, work: Workspace) -> None:
        """Leave the layers' weights in `work`, as one operand."""
        weights = torch.stack([layer.weight for layer in self.layers])
        work.weights = [operand(times(weights, self.weight_factor), work.dtype)]

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        self.stack_weights(work)
        biases: list[Tensor] = [layer.bias for layer in self.layers if layer.bias is not None]
        work.saved["start"] = self.product(work, sources, torch.stack(biases)[:, None] if biases else None)
        return work.saved["start"]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        stacks = super().weight_gradients(work, sources, signal)  # of the weights and, if there are any, the biases
        by_layer = zip(*(stack.unbind() for stack in stacks), strict=True)
        return [gradient for gradients in by_layer for gradient in gradients]

    def learned_parameters(self) -> list[nn.Parameter]:
        return [weight for layer in self.layers for weight in layer.learned_parameters()]


@dataclass(frozen=True, eq=False)
class StackedNetwork(ClampedNetwork):
    """A clamped network in which some nodes are stacks."""

    stacks: Mapping[str, Sequence[str]]  # the latents in each

    def units(self, node: str, device: torch.device) -> Tensor:
        if node not in self.stacks:
            return super().units(node, device)
        latents = self.stacks[node]
        first = self.first_unit[latents[0]]
        (width,) = self.network.shapes[latents[0]]
        return torch.arange(first, first + len(latents) * width, device=device).view(len(latents), 1, width)

    def spread(self, node: str, each_sample: Tensor) -> Tensor:
        if node not in self.stacks:
            return super().spread(node, each_sample)
        return each_sample[:, None]

    def sum_each_sample(self, node: str, values: Tensor) -> Tensor:
        if node not in self.stacks:
            return super().sum_each_sample(node, values)
        return values.sum((0, 2))

    def add_up(self, summands: Iterable[Summand], like: Nodes) -> dict[str, Tensor]:
        summands = unscaled_first(summands)
        totals = super().add_up([summand for summand in summands if summand.at.layers is None], like)
        add_up_layers = _add_up_by_stretches if is_tracing() else _add_up_in_place
        for stack in self.stacks:
            in_stack = [summand for summand in summands if summand.at.node == stack]
            if in_stack:
                totals[stack] = add_up_layers(in_stack, like[stack])
        return totals

    def lay_out(self, initial: Nodes, caches: Mapping[str, ForwardCache]) -> tuple[Nodes, list[ForwardCache]]:
        nodes = {node: values for node, values in initial.items() if self.slices[node].layers is None}
        for stack, latents in self.stacks.items():
            nodes[stack] = torch.stack([initial[node] for node in latents])
        return nodes, [self._join_caches(term, nodes, [caches[name] for name in term.names]) for term in self.terms]

    def _join_caches(self, term: Term, initial: Nodes, by_layer: Sequence[ForwardCache]) -> ForwardCache:
        """Return a term's cache, from those that the feed-forward pass made for each of its predictions."""
        # Activations are applied anew, by the kernel that will apply them later. A node at rest then has no error.
        if not isinstance(term.prediction, DenseStack):
            (cache,) = by_layer
            return cache._replace(inputs=term.initial_inputs(cache.work, initial))
        work = Workspace(self.precision, _stack_gates([cache.work.gates for cache in by_layer]))
        inputs = term.initial_inputs(work, initial)
        term.prediction.stack_weights(work)
        preactivation = torch.stack([cache.preactivation for cache in by_layer])
        work.saved["start"] = preactivation
        mean = term.activate(work, preactivation)
        joined = ForwardCache(work, inputs, preactivation, mean, target=mean, error=None)
        if all(cache.error is None for cache in by_layer):
            return joined
        return term.with_target(joined, initial)


class _Stack(NamedTuple):
    """A run of equal latents, and the terms between them."""

    latents: list[str]
    chains: list[tuple[Term, ...]]  # each has a term for each pair of neighbours

    @property
    def name(self) -> str:
        return f"{self.latents[0]} to {self.latents[-1]}"


def stacked(plain: ClampedNetwork) -> ClampedNetwork:
    """Return the network with its runs of equal layers stacked, or `plain` if it has none."""
    stacks = _find_stacks(plain)
    if not stacks:
        return plain
    slices = dict(plain.slices)
    for stack in stacks:
        for layer, node in enumerate(stack.latents):
            slices[node] = NodeSlice(stack.name, layer)
    free = tuple(dict.fromkeys(slices[node].node for node in plain.free))

    # A chain's term takes the place of its first member.
    chain_terms = {chain[0]: _term_of_chain(stack, chain, free) for stack in stacks for chain in stack.chains}
    chained = {term for stack in stacks for chain in stack.chains for term in chain}
    terms = []
    for term in plain.terms:
        if term in chain_terms:
            terms.append(chain_terms[term])
        elif term not in chained:
            terms.append(Term(term.names, term.prediction, slices, free))

    return StackedNetwork(
        network=plain.network,
        config=plain.config,
        learning=plain.learning,
        precision=plain.precision,
        slices=slices,
        terms=terms,
        free=free,
        outputs=plain.outputs,
        feed_forward=plain.feed_forward,  # which still runs one layer at a time
        stacks={stack.name: stack.latents for stack in stacks},
    )


def _find_stacks(plain: ClampedNetwork) -> list[_Stack]:
    """Find the runs of latents in which each pair of neighbours is joined in the same way."""
    terms_by_nodes: dict[frozenset[str], list[Term]] = {}
    for index in plain.active:
        term = plain.terms[index]
        terms_by_nodes.setdefault(frozenset(term.nodes), []).append(term)

    def terms_between(pair: tuple[str, str]) -> list[Term]:
        return terms_by_nodes.get(frozenset(pair), [])

    stacks: list[_Stack] = []
    taken: set[str] = set()
    all_pairs = pairwise(plain.network.latents)
    for signature, equal_pairs in groupby(all_pairs, key=lambda pair: _signature(plain, pair, terms_between(pair))):
        pairs = [(lower, upper) for lower, upper in equal_pairs if lower not in taken]
        if not signature or len(pairs) < FEWEST_LAYERS:
            continue
        latents = [pairs[0][0], *(upper for _, upper in pairs)]
        chains = list(zip(*(terms_between(pair) for pair in pairs), strict=True))
        stacks.append(_Stack(latents, chains))
        taken.update(latents)
    return stacks


def _signature(plain: ClampedNetwork, pair: tuple[str, str], terms: Sequence[Term]) -> tuple[Hashable, ...]:
    """Return what must be equal from one pair of neighbours to the next. It is empty if these cannot be stacked."""
    network = plain.network
    lower, upper = pair
    if any(node not in plain.free or node in network.latent_priors for node in pair):
        return ()
    if network.shapes[lower] != network.shapes[upper] or len(network.shapes[lower]) > 1:
        return ()
    signature = []
    for term in terms:
        layer = term.prediction
        if type(layer) is not Dense or layer.error_model is not None:
            return ()
        wiring = (layer.target == upper, layer.skip is None, layer.has_bias)
        activations = (layer.activation, *layer.source_activations)
        signature.append((wiring, activations, layer.weight_factor, layer.precision_weight))
    return tuple(signature)


def _term_of_chain(stack: _Stack, chain: Sequence[Term], free: Sequence[str]) -> Term:
    """Return one term that does the work of all in a chain."""
    # A `DenseStack` names the nodes of its first layer. Those two stand for all lower and all upper neighbours.
    slices = {
        stack.latents[0]: NodeSlice(stack.name, slice(0, -1)),
        stack.latents[1]: NodeSlice(stack.name, slice(1, None)),
    }
    layers = [term.prediction for term in chain if isinstance(term.prediction, Dense)]
    return Term([term.names[0] for term in chain], DenseStack(layers), slices, free)


def _stack_gates(by_layer: Sequence[Gates | None]) -> Gates | None:
    """Join the held gates of equal layers. Return None if they are free."""
    held = [gates for gates in by_layer if gates is not None]
    if not held:
        return None
    return {name: torch.stack([gates[name] for gates in held]) for name in held[0]}


def _add_up_in_place(summands: Sequence[Summand], like: Tensor) -> Tensor:
    """Return the sum over a stack, by adding each summand to its own layers."""
    total = torch.zeros_like(like)
    for at, values, factor in summands:
        total[at.layers].add_(values, alpha=factor)
    return total


def _add_up_by_stretches(summands: Sequence[Summand], like: Tensor) -> Tensor:
    """Return the same sum, joined from stretches of layers that have the same summands.

    The compiler would turn additions to slices into one loop full of masks.
    """
    spans = []
    edges = {0, len(like)}
    for at, values, factor in summands:
        assert at.layers is not None
        if isinstance(at.layers, slice):
            layers = range(len(like))[at.layers]
        else:
            layers = range(at.layers, at.layers + 1)
            values = values[None]
        spans.append((layers, values, factor))
        edges |= {layers.start, layers.stop}

    stretches = []
    for start, stop in pairwise(sorted(edges)):
        total = None
        for layers, values, factor in spans:
            if start in layers:
                total = plus(total, values[start - layers.start : stop - layers.start], factor)
        stretches.append(torch.zeros_like(like[start:stop]) if total is None else total)
    return torch.cat(stretches)
