"""The state in which inference begins, and begins again once the weights have changed."""

from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Nodes
from pcn_dist.inference.scales import size_of
from pcn_dist.network.rules.clamped_network import ClampedNetwork, clamp_network
from pcn_dist.network.rules.nudging import nudge_loss
from pcn_dist.network.rules.state import ForwardCache, InferenceState
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.workspace import Gates


def begin(clamped: ClampedNetwork, clamps: Clamps) -> InferenceState:
    """Return a batch's first state. A free node that is given no value starts where it is predicted, with no error."""
    initial, caches = _feed_forward(clamped, clamps)
    state = InferenceState(
        initial,
        deltas={},
        caches=caches,
        errors=[],
        memory={},
        step=0.0 if clamped.config.counts_steps else None,
        keys=clamps.keys,
        nudge=clamps.nudge,
        counted=clamps.counted,
    )
    if clamped.config.relative:
        state = with_sizes(clamped, state, _feed_forward_sizes(clamped, clamps, initial))
    state = _with_initial_errors(clamped, state)
    if clamps.nudge is not None and clamped.learning.nudges_loss:
        state = nudge_loss(clamped, state, clamps.nudge)
    return state


def begin_again(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Take the nodes' present values as their initial ones, and predict them with the weights as they now are.

    Held gates stay as the batch's first pass set them.
    """
    initial = dict(state.initial)
    for node, delta in state.deltas.items():
        initial[node] = initial[node] + delta
    caches = []
    for term, old in zip(clamped.terms, state.caches, strict=True):
        cache = term.predict(initial, clamped.precision, old.work.gates)
        cache = term.with_target(cache, initial, old.known)
        caches.append(cache._replace(precision=old.precision))
    return _with_initial_errors(clamped, state._replace(initial=initial, deltas={}, caches=caches))


def with_sizes(clamped: ClampedNetwork, state: InferenceState, sizes: Nodes) -> InferenceState:
    """Measure each of these nodes' errors in units of its size, as `inference.relative` asks."""
    caches = list(state.caches)
    for index, term in enumerate(clamped.terms):
        if term.target.node in sizes:
            caches[index] = caches[index]._replace(precision=term.target.read(sizes) ** -2)
    return state._replace(caches=caches, sizes=sizes)


def _feed_forward(clamped: ClampedNetwork, clamps: Clamps) -> tuple[Nodes, list[ForwardCache]]:
    """Run every prediction once. Return the initial value of each node, and the cache of each term."""
    initial = {**clamps.initial, **clamps.fixed}
    caches: dict[str, ForwardCache] = {}
    target_nudge = None if clamped.learning.nudges_loss else clamps.nudge
    for term, started_node in clamped.feed_forward:
        if term is None:
            assert started_node is not None
            shape = clamped.network.shapes[started_node]
            initial[started_node] = clamps.example.new_zeros(len(clamps.example), *shape)
            continue
        cache = term.predict(initial, clamped.precision, _first_gates(clamped, clamps, term))
        target = term.target.node
        if started_node is not None:
            initial[target] = _predicted(term, cache, initial)
        else:
            if target == LABEL and target_nudge is not None:
                # The label is clamped only the share β of the way from its prediction to its true value.
                initial[LABEL] = torch.lerp(_predicted(term, cache, initial), initial[LABEL], target_nudge)
            cache = term.with_target(cache, initial, clamps.known if target == INPUT else None)
        caches[term.names[0]] = cache
    return clamped.lay_out(initial, caches)


def _first_gates(clamped: ClampedNetwork, clamps: Clamps, term: Term) -> Gates | None:
    """Return the gates with which a term makes its first pass: None if they are free, and else usually none yet."""
    if not clamped.config.hold_gates:
        return None
    return {} if clamps.gates is None else dict(clamps.gates[term.names[0]])


def _predicted(term: Term, cache: ForwardCache, initial: Nodes) -> Tensor:
    if term.skip is None:
        return cache.mean
    return cache.mean + term.skip.read(initial)


def _feed_forward_sizes(clamped: ClampedNetwork, clamps: Clamps, initial: Nodes) -> Nodes:
    """Return the size of each free node's feed-forward value, wherever the node itself starts."""
    values = initial
    if clamps.initial:
        unstarted = clamp_network(clamped.network, clamped.config, clamped.learning, clamped.precision, clamps.fixed)
        in_same_layout = replace(clamped, feed_forward=unstarted.feed_forward)
        values, _ = _feed_forward(in_same_layout, clamps._replace(initial={}))
    return {node: size_of(values[node]) for node in clamped.free}


def _with_initial_errors(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Return the state with each term's error measured at the nodes' initial values."""
    errors = [term.measure(cache, state.initial, {}) for term, cache in zip(clamped.terms, state.caches, strict=True)]
    return state._replace(errors=errors)
