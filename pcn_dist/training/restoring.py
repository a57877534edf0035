"""Brings the checkpoint that rank 0 has opened to every rank, one tensor at a time.

At first the ranks get only an *outline*: each tensor's shape and dtype, on the meta device. The *moments* are the
optimizer's state.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.distributed.ranks import Ranks
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.lazy_tensors import LazyTensors, bytes_of, outline_of


def checkpoint_from_main(ranks: Ranks, find: Callable[[], Checkpoint | None]) -> Checkpoint | None:
    """Call `find` on rank 0, and return its checkpoint on every rank.

    A tensor is sent each time it is asked for, so all ranks must ask for the same tensors in the same order.
    """
    if ranks.size == 1:
        return find()
    weights: Mapping[str, Tensor] = {}
    moments: Mapping[str, Tensor] = {}

    def find_outline() -> Checkpoint | None:
        nonlocal weights, moments
        checkpoint = find()
        if checkpoint is None:
            return None
        weights = checkpoint.weights
        moments = checkpoint.moments
        return replace(checkpoint, weights=outline_of(weights), moments=outline_of(moments))

    outlined = ranks.from_main(find_outline)
    if outlined is None:
        return None
    return replace(
        outlined,
        weights=sent_from_main(ranks, outlined.weights, weights),
        moments=sent_from_main(ranks, outlined.moments, moments),
    )


def restore_weights(network: Network, checkpoint: Checkpoint, origin: str) -> None:
    """Copy a checkpoint's weights into the network. Every rank must call this. `origin` begins an error's message."""
    assign_weights(network, dict(checkpoint.weights), origin)


def sent_from_main(ranks: Ranks, outline: Mapping[str, Tensor], on_main: Mapping[str, Tensor]) -> LazyTensors:
    """Return tensors that are each broadcast from rank 0 when asked for. Only rank 0 fills `on_main`."""

    def receive(name: str) -> Tensor:
        if ranks.is_main:
            tensor = on_main[name].detach().cpu().contiguous()
        else:
            tensor = torch.empty_like(outline[name], device="cpu")
        ranks.host_copy_from_main(bytes_of(tensor))
        return tensor

    return LazyTensors(outline, receive)
