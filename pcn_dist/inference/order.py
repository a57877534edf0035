"""`inference.order`: which latents move together.

A step of inference is made of *turns*. The latents of one turn move at once, and the next turn sees the errors that
they leave. Two nodes are *neighbours* if one term of the energy holds both.
"""

import math
from collections.abc import Collection, Mapping, Sequence

from pcn_dist.inference.nodes import LABEL

Neighbours = Mapping[str, set[str]]

# Colouring a graph is NP-hard, so the search for one number of colours gives up after this many tries.
_MOST_TRIES = 100_000


def turns_of(order: str, free: Sequence[str], terms: Sequence[Collection[str]]) -> list[tuple[str, ...]]:
    """Return the nodes of each turn of a step. Those nearest to the label move first.

    Args:
        order: The value of `inference.order`.
        free: The nodes that inference moves.
        terms: The nodes of each term of the energy.
    """
    if order == "together":
        return [tuple(free)]
    neighbours = _find_neighbours(free, terms)
    distances = _distances_from_label(neighbours)
    nearest_first = list(reversed(free))  # so that of two nodes that are equally far, the later one goes first
    nearest_first.sort(key=lambda node: distances.get(node, math.inf))
    if order == "alternate":
        return _fewest_turns(nearest_first, neighbours)
    return [(node,) for node in nearest_first]


def _find_neighbours(free: Sequence[str], terms: Sequence[Collection[str]]) -> Neighbours:
    neighbours: dict[str, set[str]] = {node: set() for node in (LABEL, *free)}
    for term in terms:
        for node in term:
            neighbours.setdefault(node, set()).update(set(term) - {node})
    return neighbours


def _distances_from_label(neighbours: Neighbours) -> dict[str, int]:
    """Return how many terms lie between the label and each node that is connected to it."""
    distances: dict[str, int] = {}
    frontier = {LABEL}
    distance = 0
    while frontier:
        distances |= dict.fromkeys(frontier, distance)
        frontier = {other for node in frontier for other in neighbours[node] if other not in distances}
        distance += 1
    return distances


def _fewest_turns(nodes: Sequence[str], neighbours: Neighbours) -> list[tuple[str, ...]]:
    """Group the nodes into the fewest turns in which no neighbours meet, so that each moves on fresh errors.

    This is graph colouring, with a turn for each colour.
    """
    search_order = _most_constrained_first(nodes, neighbours)
    for colour_count in range(1, len(nodes) + 1):
        colours = _find_colouring(search_order, neighbours, colour_count)
        if colours is not None:
            used = sorted(set(colours.values()))
            return [tuple(node for node in nodes if colours[node] == colour) for colour in used]
    return []


def _most_constrained_first(nodes: Sequence[str], neighbours: Neighbours) -> list[str]:
    """Order the nodes so that each has the most neighbours among those before it.

    Where two colours suffice, a search in this order never has to go back.
    """
    ordered: list[str] = []
    waiting = list(nodes)
    while waiting:
        placed = set(ordered)
        most_constrained = max(waiting, key=lambda node: len(neighbours[node] & placed))
        ordered.append(most_constrained)
        waiting.remove(most_constrained)
    return ordered


def _find_colouring(nodes: Sequence[str], neighbours: Neighbours, colour_count: int) -> dict[str, int] | None:
    """Give each node a colour that none of its neighbours has, by backtracking. Return None if that fails."""
    colours: dict[str, int] = {}
    lowest_untried = 0
    for _ in range(_MOST_TRIES):
        if len(colours) == len(nodes):
            return colours
        node = nodes[len(colours)]
        # All unused colours are alike, so only the first of them is worth a try.
        first_unused = max(colours.values(), default=-1) + 1
        candidates = range(lowest_untried, min(colour_count, first_unused + 1))
        fitting = set(candidates) - {colours.get(other) for other in neighbours[node]}
        if fitting:
            colours[node] = min(fitting)
            lowest_untried = 0
        elif colours:
            _, last_colour = colours.popitem()
            lowest_untried = last_colour + 1
        else:
            break
    return None
