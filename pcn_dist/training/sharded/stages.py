"""How a job's network and checkpoint get onto its ranks under `learning.sync: stages`, and back to the disk.

The model is built, and checkpoints are written, as under `fsdp`. But a rank holds whole weights, those of its stage.
`pcn_dist.module.stages` defines the terms.
"""

import logging
import math
from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist
from torch import Tensor

from pcn_dist.distributed.mesh import pipeline_groups
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.stages.layout import Layout, cut
from pcn_dist.module.stages.network import StagedNetwork
from pcn_dist.module.stages.pipeline import bubble
from pcn_dist.network.network import Network
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.lazy_tensors import bytes_of
from pcn_dist.text_table import aligned
from pcn_dist.training.sharded.checks import count_stages
from pcn_dist.training.sharded.placement import ShardedPlacement
from pcn_dist.training.sharded.snapshots import ShardedSnapshots
from pcn_dist.training.snapshots import Snapshots

_LARGE_BUBBLE = 0.3

log = logging.getLogger(__name__)


class StagedPlacement(ShardedPlacement):
    """Gives each rank the weights and the moments of one stage."""

    _plan: Layout

    def restore_moments(self, updater: Updater, start: Checkpoint) -> None:
        if start.shards is None:  # rank 0 sends each tensor, so every rank must ask for all
            sent = ((key, start.moments[key]) for key in start.moments)
            updater.load({key: moment for key, moment in sent if updater.keeps(key)})
        else:
            super().restore_moments(updater, start)

    def snapshots(self, network: Network) -> Snapshots:
        return _StagedSnapshots(network, self.folder, self.ranks)

    def _make_plan(self, network: HookedNetwork) -> Layout:
        steps = 1 if self.config.learning.rule == "backprop" else self.config.inference.steps
        return cut(network, count_stages(self.config, self.ranks.size), steps)

    def _spread(self, network: HookedNetwork) -> tuple[Network, Callable[[Tensor, Tensor], object]]:
        layout = self._plan
        ties = sorted({holders for holders in layout.holders.values() if len(holders) > 1})
        groups = pipeline_groups(self.ranks, layout.stages, ties)
        staged = StagedNetwork.convert(network, layout, groups, self.ranks.device)
        self.ranks.ranks_per_shard = layout.stages
        self._describe(staged)
        return staged, lambda target, values: target.detach().copy_(values) if staged.holds(target) else None

    def _held(self, network: Network, tensors: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        assert isinstance(network, StagedNetwork)
        return {name: tensor for name, tensor in tensors.items() if network.holds(tensor)}

    def _describe(self, network: StagedNetwork) -> None:
        """Log who holds what, and how large the bubble is."""
        layout = self._plan
        replicas = network.groups.replicas.size
        rows = [["stage", "ranks", "holds", "weights", "work"]]
        for stage, share in enumerate(layout.shares):
            ranks = [str(replica * layout.stages + stage) for replica in range(replicas)]
            weights = sum(weight.numel() for weight, holders in network.holders.items() if stage in holders)
            listed = ", ".join(ranks if replicas < 5 else [*ranks[:2], "...", ranks[-1]])
            rows.append([str(stage), listed, _contents(network, stage), f"{weights:,}", f"{share:.0%}"])
        train = self.config.train
        samples = self.ranks.sizes(train.batch_size, train.micro_batch)[0]
        micro_batches = math.ceil(samples / (train.micro_batch or samples))
        idle = bubble(micro_batches, layout.stages)
        counted = "1 micro-batch" if micro_batches == 1 else f"{micro_batches} micro-batches"
        log.info("\n".join([*aligned(rows), f"With {counted} to a pipeline, the bubble is {idle:.0%} of the time."]))
        if idle > _LARGE_BUBBLE:
            log.warning(
                f"Each stage waits for the others {idle:.0%} of the time. Set train.micro_batch so that a pipeline "
                f"gets at least {4 * layout.stages} micro-batches of a batch, or lower learning.stages."
            )


class _StagedSnapshots(ShardedSnapshots):
    """Keeps this rank's stage of the snapshot. Of a tensor that several ranks hold, one writes its copy."""

    _network: StagedNetwork

    def _state(self) -> Mapping[str, Tensor]:
        return self._network.own_state()

    def _whole(self, tensor: Tensor) -> Tensor:
        holder = self._network.holders.get(tensor, [0])[0]  # the rank of that stage, in the first pipeline
        if holder == 0 or self._ranks.rank not in (0, holder):
            return tensor.detach()
        with self._ranks.reporting_lost_ranks():
            if self._ranks.is_main:
                received = torch.empty(tensor.shape, dtype=tensor.dtype)
                dist.recv(bytes_of(received), holder, self._group)
                return received
            dist.send(bytes_of(tensor.detach().cpu().contiguous()), 0, self._group)
        return tensor


def _contents(network: StagedNetwork, stage: int) -> str:
    """Return the names of a stage's modules with weights, with its links as one range."""
    layout = network.layout
    own = [layout.links[number] for number in layout.links_of(stage)]
    names: list[str] = []
    for name, weight in network.model.named_parameters(remove_duplicate=False):
        link = next((link for link in layout.links if name.startswith(f"{link}.")), None)
        holders = network.holders[weight]
        # Of a weight that is tied, the name that comes before the links belongs to the first stage.
        is_other_name = len(holders) > 1 and link is None and (stage == holders[0]) == bool(names)
        if link in own:
            names.append(own[0] if len(own) == 1 else f"{own[0]} to {own[-1]}")
        elif link is None and stage in holders and not is_other_name:
            names.append(name.rpartition(".")[0] or name)
    return ", ".join(dict.fromkeys(names))
