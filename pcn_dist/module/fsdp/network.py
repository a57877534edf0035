"""`ShardedNetwork`: a hooked model under FSDP2."""

from typing import TYPE_CHECKING, cast

from torch import nn

from pcn_dist.module.network import HookedNetwork

if TYPE_CHECKING:
    from pcn_dist.module.fsdp.sharding import Sharding


class ShardedNetwork(HookedNetwork):
    """A hooked model of which each rank holds shards. It lists the sharded weights, whichever units are gathered."""

    sharding: "Sharding"

    @classmethod
    def convert(cls, network: HookedNetwork, sharding: "Sharding") -> "ShardedNetwork":
        """Change the class of a network whose model has just been sharded, as FSDP2 has changed the model's."""
        network.__class__ = cls
        sharded = cast(ShardedNetwork, network)
        sharded.sharding = sharding
        sharded.stem = []  # a unit that is skipped would not be gathered for the backward pass
        return sharded

    def listed_weights(self) -> list[nn.Parameter]:
        return list(self.sharding.weights.values())

    def weights_by_prediction(self) -> dict[str, list[nn.Parameter]]:
        weights = self.sharding.weights
        return {name: [weights[key] for key in keys if key in weights] for name, keys in self.info.weights.items()}
