"""Arranges the ranks for FSDP2: those that share one copy of the weights, and those that hold the same shard."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import torch.distributed as dist

from pcn_dist.distributed.ranks import Ranks

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh


def copies_by_node(nodes: Sequence[Hashable]) -> list[list[int]]:
    """Return the ranks that share each copy of the weights, given each rank's node.

    Each node gets a copy. If the nodes have unequal numbers of ranks, or one each, all ranks share a single copy.
    """
    by_node: dict[Hashable, list[int]] = {}
    for rank, node in enumerate(nodes):
        by_node.setdefault(node, []).append(rank)
    sizes = {len(node_ranks) for node_ranks in by_node.values()}
    if len(sizes) > 1 or sizes == {1}:
        return [list(range(len(nodes)))]
    return list(by_node.values())


def mesh_of(ranks: Ranks, copies: Sequence[Sequence[int]]) -> "DeviceMesh":
    """Return the mesh [shards] for a single copy, and else [replicas, shards]. Every rank must call this."""
    from torch.distributed.device_mesh import DeviceMesh

    if len(copies) == 1:
        assert dist.group.WORLD is not None
        return DeviceMesh.from_group(dist.group.WORLD, ranks.device.type, mesh_dim_names=("shard",))
    # The groups are made here, since those that a mesh makes for itself would not have run.timeout.
    rows = [list(copy) for copy in copies]
    columns = [list(column) for column in zip(*copies, strict=True)]
    shard_group, _ = dist.new_subgroups_by_enumeration(rows, timeout=ranks.timeout)
    replica_group, _ = dist.new_subgroups_by_enumeration(columns, timeout=ranks.timeout)
    groups: list[Any] = [replica_group, shard_group]
    return DeviceMesh.from_group(groups, ranks.device.type, rows, mesh_dim_names=("replicate", "shard"))
