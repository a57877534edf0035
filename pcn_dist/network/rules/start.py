"""Where inference begins, and begins again once the weights have changed."""

import torch

from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Nodes
from pcn_dist.inference.scales import size_of
from pcn_dist.network.rules.clamped_network import ClampedNetwork, clamp_network
from pcn_dist.network.rules.nudging import nudge_loss
from pcn_dist.network.rules.state import ForwardCache, InferenceState


def begin(clamped: ClampedNetwork, clamps: Clamps) -> InferenceState:
    """A free node with no start of its own begins where it is predicted, and so with no error."""
    initial, caches = clamped.lay_out(*_feed_forward(clamped, clamps))
    step = 0.0 if clamped.config.counts_steps else None
    state = InferenceState(
        initial, {}, caches, [], {}, step=step, keys=clamps.keys, nudge=clamps.nudge, counted=clamps.counted
    )
    if clamped.config.relative:
        forward = initial
        if clamps.initial:
            unstarted = clamp_network(
                clamped.network, clamped.config, clamped.learning, clamped.precision, clamps.fixed
            )
            forward = clamped.lay_out(*_feed_forward(unstarted, clamps._replace(initial={})))[0]
        state = with_sizes(clamped, state, {node: size_of(forward[node]) for node in clamped.free})
    state = _at_rest(clamped, state)
    return (
        state if clamps.nudge is None or not clamped.learning.nudges_loss else nudge_loss(clamped, state, clamps.nudge)
    )


def begin_again(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """The same values as the new starts, predicted with the present weights."""
    initial: Nodes = {**state.initial, **{node: state.initial[node] + shift for node, shift in state.deltas.items()}}
    caches = [
        term.aim(term.predict(initial, clamped.precision), initial, old.known)._replace(precision=old.precision)
        for term, old in zip(clamped.terms, state.caches, strict=True)
    ]
    return _at_rest(clamped, state._replace(initial=initial, deltas={}, caches=caches))


def with_sizes(clamped: ClampedNetwork, state: InferenceState, sizes: Nodes) -> InferenceState:
    caches = [
        cache._replace(precision=term.target.at(sizes) ** -2) if term.target.node in sizes else cache
        for term, cache in zip(clamped.terms, state.caches, strict=True)
    ]
    return state._replace(caches=caches, sizes=sizes)


def _feed_forward(clamped: ClampedNetwork, clamps: Clamps) -> tuple[Nodes, dict[str, ForwardCache]]:
    """A nudged target is u + β (y - u), where u is its prediction."""
    initial, caches, like = {**clamps.initial, **clamps.fixed}, dict[str, ForwardCache](), clamps.example
    nudge = None if clamped.learning.nudges_loss else clamps.nudge
    for term, node in clamped.feed_forward:
        if term is None:
            assert node is not None
            initial[node] = like.new_zeros(len(like), *clamped.network.shapes[node])
            continue
        cache, target = term.predict(initial, clamped.precision), term.target.node
        if node is not None or (nudge is not None and target == LABEL):
            predicted = cache.mean if term.skip is None else cache.mean + term.skip.at(initial)
            initial[target] = predicted if nudge is None or node else torch.lerp(predicted, initial[LABEL], nudge)
        if node is None:
            cache = term.aim(cache, initial, clamps.known if target == INPUT else None)
        caches[term.names[0]] = cache
    return initial, caches


def _at_rest(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    errors = [term.measure(cache, state.initial, {}) for term, cache in zip(clamped.terms, state.caches, strict=True)]
    return state._replace(errors=errors)
