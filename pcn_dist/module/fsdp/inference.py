"""Settles a micro-batch of a sharded model, with the same passes on every rank.

A rank that has no samples must still take part in each gather and each sum. So it settles a *stand-in*, one sample of
the network's example, and discards the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from pcn_dist.inference.nodes import INPUT, Clamps, Scalar
from pcn_dist.module.fsdp.network import ShardedNetwork
from pcn_dist.module.inference import ModuleInference
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.settled import SettledModule


@dataclass(frozen=True, eq=False)
class SettledShards(SettledModule):
    """A micro-batch of a sharded model after inference. Every rank must ask for gradients if any does."""

    stand_in: SettledModule | None = None

    def backward(self, scale: Scalar) -> None:
        """Add the gradients of all ranks' micro-batches, times `scale`, to each shard's `.grad`."""
        network = self.network
        assert isinstance(network, ShardedNetwork)
        settled = self.stand_in or self
        backward_scale = settled.backward_scale(scale)
        factor = None
        if backward_scale is not scale:  # in fp16 each rank scales its loss by its own factor, undone before the sum
            factor = scale / backward_scale
        with network.sharding.summing_gradients(factor, has_samples=self.stand_in is None):
            settled.run_backward(backward_scale)

    def added_to(self, totals: Sequence[Tensor | None], scale: Scalar) -> Sequence[Tensor | None]:
        """Return `totals` plus this rank's shard of each gradient, which is summed over the ranks already."""
        network = self.network
        assert isinstance(network, ShardedNetwork)
        for weight, total in zip(network.learned_weights(), totals, strict=True):
            weight.grad = None if total is None else network.sharding.sharded_like(weight, total)
        self.backward(scale)
        return network.sharding.take_gradients(network.learned_weights())

    def detach(self) -> SettledModule:
        if self.stand_in is not None:
            self.stand_in.detach()
        return super().detach()


class ShardedInference(ModuleInference):
    """Settles a micro-batch of a sharded model, and a stand-in too if the micro-batch is empty."""

    may_save_passes = False  # every rank must make the same number of passes

    def settle(self, clamps: Clamps) -> SettledShards:
        stand_in = None
        if len(clamps.example) == 0:
            stand_in = super().settle(stand_in_for(self.network, clamps))
        return SettledShards(**vars(super().settle(clamps)), stand_in=stand_in)


def stand_in_for(network: HookedNetwork, empty: Clamps) -> Clamps:
    """Return clamps of the same form, with one sample: an input of the example, and a label of zeros."""
    fixed = {node: _one_row_of_zeros(values) for node, values in empty.fixed.items()}
    one_sample = tuple(slice(side) for side in fixed[INPUT].shape)  # conversations are shorter than the example
    fixed[INPUT] = network.example.fixed[INPUT][one_sample].to(empty.fixed[INPUT], non_blocking=True)
    keys = None if empty.keys is None else _one_row_of_zeros(empty.keys)
    return empty._replace(fixed=fixed, keys=keys)


def _one_row_of_zeros(like: Tensor) -> Tensor:
    return like.new_zeros(1, *like.shape[1:])
