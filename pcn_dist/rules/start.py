"""Where inference begins, and begins again once the weights have changed."""

import torch

from pcn_dist.model.network import INPUT, LABEL
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.shortcuts.stacking import stack_anchors
from pcn_dist.rules.state import Anchor, Clamps, Nodes, Scalar, State


def begin(circuit: Circuit, clamps: Clamps, nudge: Scalar | None = None) -> State:
    """A free node with no start of its own begins where it is predicted, and so with no error.

    A `nudge` β moves the label's clamp to u + β (y - u), where u is its prediction.
    """
    layers, like = circuit.layers or circuit, clamps.example
    starts, found = {**clamps.starts, **clamps.fixed}, dict[int, Anchor]()
    for index, node in layers.feed_forward:
        if index is None:
            assert node is not None
            starts[node] = like.new_zeros(len(like), *circuit.network.shapes[node])
            continue
        link = layers.links[index]
        anchor = link.predict(starts, circuit.precision)
        is_nudged = nudge is not None and link.target.block == LABEL
        if node is not None or is_nudged:
            predicted = anchor.mean if link.skip is None else anchor.mean + link.skip.at(starts)
            starts[node or LABEL] = predicted if nudge is None or node else torch.lerp(predicted, starts[LABEL], nudge)
        if node is None:
            anchor = link.aim(anchor, starts, clamps.known if link.target.block == INPUT else None)
        found[index] = anchor
    anchors = [found[index] for index in range(len(found))]
    if circuit.stacks:
        starts, anchors = stack_anchors(circuit, starts, anchors)
    step = 0.0 if circuit.config.counts_steps else None
    return _at_rest(circuit, State(starts, {}, anchors, [], {}, step=step, keys=clamps.keys))


def begin_again(circuit: Circuit, state: State) -> State:
    """The same values as the new starts, predicted with the present weights."""
    starts: Nodes = {**state.starts, **{block: state.starts[block] + shift for block, shift in state.shifts.items()}}
    anchors = [
        link.aim(link.predict(starts, circuit.precision), starts, old.known)
        for link, old in zip(circuit.links, state.anchors, strict=True)
    ]
    return _at_rest(circuit, state._replace(starts=starts, shifts={}, anchors=anchors))


def _at_rest(circuit: Circuit, state: State) -> State:
    errors = [link.measure(anchor, state.starts, {}) for link, anchor in zip(circuit.links, state.anchors, strict=True)]
    return state._replace(errors=errors)
