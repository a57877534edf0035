"""`inference.order`: which latents move together."""

import math
from collections.abc import Collection, Mapping, Sequence

from pcn_dist.inference.nodes import LABEL

_MOST_TRIES = 100_000  # to fit a number of colours: that search is NP-hard


def turns_of(order: str, free: Sequence[str], terms: Sequence[Collection[str]]) -> list[tuple[str, ...]]:
    """`terms` has the nodes of each term of the energy. Those nearest to the label move first."""
    if order == "together":
        return [tuple(free)]
    neighbours: dict[str, set[str]] = {node: set() for node in (LABEL, *free, *(n for term in terms for n in term))}
    for term in terms:
        for node in term:
            neighbours[node] |= set(term) - {node}
    distances, front = dict[str, int](), {LABEL}
    for distance in range(len(neighbours)):
        distances |= dict.fromkeys(front, distance)
        front = {other for node in front for other in neighbours[node] if other not in distances}
    nodes = sorted(free, key=lambda node: -distances.get(node, math.inf))[::-1]
    return _fewest_colours(nodes, neighbours) if order == "alternate" else [(node,) for node in nodes]


def _fewest_colours(nodes: Sequence[str], neighbours: Mapping[str, set[str]]) -> list[tuple[str, ...]]:
    """No two nodes of a colour share a term, so each moves on fresh errors."""
    order, waiting = list[str](), list(nodes)
    while waiting:  # the most constrained next, which never needs a second try where two colours fit
        done = set(order)
        order.append(max(waiting, key=lambda node: len(neighbours[node] & done)))
        waiting.remove(order[-1])
    for count in range(1, len(nodes) + 1):
        if colours := _colouring(order, neighbours, count):
            return [tuple(node for node in nodes if colours[node] == colour) for colour in sorted({*colours.values()})]
    return []


def _colouring(order: Sequence[str], neighbours: Mapping[str, set[str]], count: int) -> dict[str, int] | None:
    colours, lowest = dict[str, int](), 0
    for _ in range(_MOST_TRIES):
        if len(colours) == len(order):
            return colours
        node, useful = order[len(colours)], min(count, max(colours.values(), default=-1) + 2)
        if fitting := set(range(lowest, useful)) - {colours.get(other) for other in neighbours[node]}:
            colours[node], lowest = min(fitting), 0
        elif colours:
            lowest = colours.popitem()[1] + 1
        else:
            break
    return None
