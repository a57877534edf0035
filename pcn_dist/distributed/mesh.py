"""Arranges the ranks for FSDP2 and for pipelines: those that share a copy of the weights, and those that hold alike."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.distributed as dist

from pcn_dist.distributed.collectives import Collectives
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


class PipelineGroups(NamedTuple):
    """The ranks that one stage of a pipeline talks to."""

    pipeline: Collectives  # its stages, in order
    replicas: Collectives  # the same stage of every pipeline
    ties: dict[tuple[int, ...], Collectives]  # the stages of its pipeline that share a weight, by their numbers

    @property
    def stage(self) -> int:
        """This rank's number in its pipeline."""
        return self.pipeline.rank


def pipeline_groups(ranks: Ranks, stages: int, ties: Sequence[tuple[int, ...]] = ()) -> PipelineGroups:
    """Make pipelines of neighbouring ranks, with a group for each set of stages in `ties`. All ranks call this."""

    def own_group(rank_lists: list[list[int]]) -> Any:
        return dist.new_subgroups_by_enumeration(rank_lists, timeout=ranks.timeout)[0]

    rows = [list(range(first, first + stages)) for first in range(0, ranks.size, stages)]
    pipeline = ranks.over(own_group(rows))
    replicas = ranks.over(own_group([list(column) for column in zip(*rows, strict=True)]))
    tie_groups = {tie: own_group([[row[stage] for stage in tie] for row in rows]) for tie in ties}
    if ranks.device.type == "cuda":  # NCCL wants all of a group's ranks in its first call, which a send would not have
        pipeline.sum(torch.zeros(1, device=ranks.device))
    own_ties = {tie: ranks.over(group) for tie, group in tie_groups.items() if pipeline.rank in tie}
    return PipelineGroups(pipeline, replicas, own_ties)
