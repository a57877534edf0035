"""One move of the latents: the solver's, and then whatever is random in a step."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.solvers import Iterate, Solver, choose, stepped
from pcn_dist.numerics.rows import by_row


def advance(
    solver: Solver,
    point: Iterate,
    rates: Mapping[str, Scalar],
    memory: Mapping[str, Any],
    step: Scalar | None,
    chance: Callable[[str], tuple[Tensor, Tensor]],
    like: Tensor,
) -> tuple[Nodes, Mapping[str, Any]]:
    """The solver's move, with what is random in a step. `chance` gives a node's keys and units."""
    config, (moved, memories) = solver.config, solver.move(point, rates, memory, step)
    for node, rate in rates.items() if config.is_random else ():
        keys, units = chance(node)
        if config.temperature:
            size = (2 * config.temperature * rate) ** 0.5
            moved[node] = stepped(moved.get(node), noise.normal(keys, units, like.dtype), size)
        if config.order == "random" and node in moved:
            takes_part, now = noise.coin(keys, units).flatten(), memories.get(node, ())
            moved |= choose(takes_part, {node: moved[node]}, {n: v for n, v in point.variables.items() if n == node})
            pairs = zip(now, memory.get(node) or [0.0] * len(now), strict=True)
            memories[node] = tuple(torch.where(by_row(takes_part, new), new, old) for new, old in pairs)
    return moved, memories
