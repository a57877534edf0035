"""Where inference begins, and begins again once the weights have changed."""

import torch

from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Nodes
from pcn_dist.inference.scales import size_of
from pcn_dist.network.rules.clamped_network import Circuit, circuit_of
from pcn_dist.network.rules.nudging import nudge_loss
from pcn_dist.network.rules.state import Anchor, State


def begin(circuit: Circuit, clamps: Clamps) -> State:
    """A free node with no start of its own begins where it is predicted, and so with no error."""
    initial, anchors = circuit.lay_out(*_feed_forward(circuit, clamps))
    step = 0.0 if circuit.config.counts_steps else None
    state = State(initial, {}, anchors, [], {}, step=step, keys=clamps.keys, nudge=clamps.nudge, counted=clamps.counted)
    if circuit.config.relative:
        forward = initial
        if clamps.initial:
            unstarted = circuit_of(circuit.network, circuit.config, circuit.learning, circuit.precision, clamps.fixed)
            forward = circuit.lay_out(*_feed_forward(unstarted, clamps._replace(initial={})))[0]
        state = with_sizes(circuit, state, {node: size_of(forward[node]) for node in circuit.free})
    state = _at_rest(circuit, state)
    return (
        state if clamps.nudge is None or not circuit.learning.nudges_loss else nudge_loss(circuit, state, clamps.nudge)
    )


def begin_again(circuit: Circuit, state: State) -> State:
    """The same values as the new starts, predicted with the present weights."""
    initial: Nodes = {**state.initial, **{node: state.initial[node] + shift for node, shift in state.shifts.items()}}
    anchors = [
        term.aim(term.predict(initial, circuit.precision), initial, old.known)._replace(precision=old.precision)
        for term, old in zip(circuit.terms, state.anchors, strict=True)
    ]
    return _at_rest(circuit, state._replace(initial=initial, shifts={}, anchors=anchors))


def with_sizes(circuit: Circuit, state: State, sizes: Nodes) -> State:
    anchors = [
        anchor._replace(precision=term.target.at(sizes) ** -2) if term.target.node in sizes else anchor
        for term, anchor in zip(circuit.terms, state.anchors, strict=True)
    ]
    return state._replace(anchors=anchors, sizes=sizes)


def _feed_forward(circuit: Circuit, clamps: Clamps) -> tuple[Nodes, dict[str, Anchor]]:
    """A nudged target is u + β (y - u), where u is its prediction."""
    initial, anchors, like = {**clamps.initial, **clamps.fixed}, dict[str, Anchor](), clamps.example
    nudge = None if circuit.learning.nudges_loss else clamps.nudge
    for term, node in circuit.feed_forward:
        if term is None:
            assert node is not None
            initial[node] = like.new_zeros(len(like), *circuit.network.shapes[node])
            continue
        anchor, target = term.predict(initial, circuit.precision), term.target.node
        if node is not None or (nudge is not None and target == LABEL):
            predicted = anchor.mean if term.skip is None else anchor.mean + term.skip.at(initial)
            initial[target] = predicted if nudge is None or node else torch.lerp(predicted, initial[LABEL], nudge)
        if node is None:
            anchor = term.aim(anchor, initial, clamps.known if target == INPUT else None)
        anchors[term.names[0]] = anchor
    return initial, anchors


def _at_rest(circuit: Circuit, state: State) -> State:
    errors = [
        term.measure(anchor, state.initial, {}) for term, anchor in zip(circuit.terms, state.anchors, strict=True)
    ]
    return state._replace(errors=errors)
