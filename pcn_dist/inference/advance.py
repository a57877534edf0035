"""One move of the latents: the solver's step, and then whatever is random in it."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.solvers import Iterate, Memory, Solver, stepped
from pcn_dist.numerics.rows import by_row


def advance(
    solver: Solver,
    point: Iterate,
    rates: Mapping[str, Scalar],
    memory: Mapping[str, Any],
    step: Scalar | None,
    keys_and_units: Callable[[str], tuple[Tensor, Tensor]],
    like: Tensor,
) -> tuple[Nodes, Mapping[str, Any]]:
    """Move the latents by one step, with the noise of `inference.temperature` and the coin of `inference.order`.

    Args:
        solver: What turns gradients into a move.
        point: Where the step begins.
        rates: The step size of each node that is to move.
        memory: What the solver kept from its last step. It is empty at first.
        step: The number of this step, from 1. None unless the config `counts_steps`.
        keys_and_units: Given a node, returns the keys and units from which `noise` draws for it.
        like: A tensor of the dtype that the noise should have.

    Returns:
        The variables after the step, and the solver's new memory.
    """
    config = solver.config
    moved, new_memory = solver.move(point, rates, memory, step)
    if not config.is_random:
        return moved, new_memory

    for node, rate in rates.items():
        keys, units = keys_and_units(node)
        if config.temperature:
            deviation = (2 * config.temperature * rate) ** 0.5  # as Langevin dynamics require
            moved[node] = stepped(moved.get(node), noise.normal(keys, units, like.dtype), deviation)
        # Each sample tosses a coin for this node. Where it loses, the move and the new memory are undone.
        if config.order == "random" and node in moved:
            takes_part = noise.coin(keys, units).flatten()
            moved[node] = _where_rows(takes_part, moved[node], point.variables.get(node, 0.0))
            new_memory[node] = _choose_memory(takes_part, new_memory.get(node, ()), memory.get(node))
    return moved, new_memory


def _choose_memory(takes_part: Tensor, new: Memory, old: Memory | None) -> Memory:
    """Return the new memory for the samples that took part in the step, and the old one for the rest."""
    if not old:
        return tuple(_where_rows(takes_part, tensor, 0.0) for tensor in new)
    return tuple(_where_rows(takes_part, after, before) for after, before in zip(new, old, strict=True))


def _where_rows(is_new: Tensor, new: Tensor, old: Scalar) -> Tensor:
    return torch.where(by_row(is_new, new), new, old)
