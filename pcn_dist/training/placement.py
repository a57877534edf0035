"""How a job's network and checkpoint get onto its ranks, when each rank holds all weights."""

import contextlib
from collections.abc import Callable

from pcn_dist.data.description import Description
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.errors import InputError
from pcn_dist.network.network import Network
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.pretrained.lora import adapted_in, widen_base
from pcn_dist.training.restoring import checkpoint_from_main, restore_weights
from pcn_dist.training.snapshots import Snapshots


class Placement:
    """Builds the network, finds its checkpoint, and puts both on each rank's device.

    These are the steps that `ShardedPlacement` overrides for `learning.sync: fsdp`. Every rank calls each, in this
    order.
    """

    def __init__(self, config: Config, ranks: Ranks, folder: RunFolder) -> None:
        self.config = config
        self.ranks = ranks
        self.folder = folder

    def network(self, build: Callable[[], Network], description: Description) -> Network:
        """Return the network that `build` makes and checks, on the host."""
        network = build()
        lora = adapted_in(network)
        if lora is not None and len(set(self.ranks.from_all(lora.checksum))) > 1:  # no checkpoint brings the base
            raise InputError("The ranks have loaded different weights as the base of model.lora. Give all one copy.")
        return network

    def start(self, find: Callable[[], Checkpoint | None]) -> Checkpoint | None:
        """Return the checkpoint that `find` returns on rank 0."""
        start = checkpoint_from_main(self.ranks, find)
        self.folder.look_again()  # rank 0 may just have made it
        return start

    def on_device(self, network: Network, start: Checkpoint) -> Network:
        """Return the network on this rank's device, with the checkpoint's weights."""
        restore_weights(network, start, str(self.folder.path))
        widen_base(network, start.config["train"]["precision"])
        return network.to(self.ranks.device)

    def restore_moments(self, updater: Updater, start: Checkpoint) -> None:
        """Give the optimizer the checkpoint's state."""
        updater.load(start.moments)

    def snapshots(self, network: Network) -> Snapshots:
        """Return what keeps and writes the run's snapshot."""
        return Snapshots(network, self.folder)

    def training(self) -> contextlib.AbstractContextManager[None]:
        """Return the context that the loop runs in."""
        return contextlib.nullcontext()
