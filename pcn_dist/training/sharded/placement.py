"""How a job's network and checkpoint get onto its ranks under `learning.sync: fsdp`.

Rank 0 builds the model with its weights in a temporary file, and the other ranks build it on the meta device. Once it
is sharded, rank 0 sends the weights one at a time, and each rank keeps its own rows. From a sharded checkpoint, each
rank reads its rows itself. The frozen base of `model.lora` is in no checkpoint, and always comes from rank 0.

A *twin* is another rank's copy of rank 0's network, without the weights' values. A *unit* is a module whose weights
FSDP2 gathers together. Under `paging`, rank 0's parameters lie in the temporary file, and not in memory.
"""

import contextlib
import logging
import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from pcn_dist.data.description import Description
from pcn_dist.distributed.mesh import copies_by_node, mesh_of
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.errors import InputError, RunError
from pcn_dist.files import PARTIAL, writing
from pcn_dist.module.fsdp.network import ShardedNetwork
from pcn_dist.module.fsdp.paging import WeightFile
from pcn_dist.module.fsdp.sharding import Sharding
from pcn_dist.module.fsdp.twins import describe_for_twins, move_weights_to_meta, twin_around, weights_on_meta
from pcn_dist.module.fsdp.units import choose_units
from pcn_dist.module.network import HookedNetwork
from pcn_dist.network.network import Network
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.lazy_tensors import LazyTensors, outline_of
from pcn_dist.runs.shard_files import read_own_shards
from pcn_dist.training.experiment.own_model import model_without_values
from pcn_dist.training.placement import Placement
from pcn_dist.training.pretrained.lora import base_weights, widen_base
from pcn_dist.training.pretrained.stored_copy import stored_copy
from pcn_dist.training.restoring import sent_from_main
from pcn_dist.training.sharded.snapshots import ShardedSnapshots
from pcn_dist.training.snapshots import Snapshots

log = logging.getLogger(__name__)


class ShardedPlacement(Placement):
    """Spreads the weights and the moments over the ranks, and never has them all in one rank's memory."""

    _plan: Any  # of `_make_plan`
    _weight_file: WeightFile | None = None  # on rank 0, until the weights are sharded

    def network(self, build: Callable[[], Network], description: Description) -> Network:
        built: list[HookedNetwork] = []

        def build_and_describe() -> tuple[bytes, Any]:
            self._weight_file = WeightFile()
            with self._weight_file.paging():
                network = build()
                assert isinstance(network, HookedNetwork)
                plan = self._make_plan(network)
            built.append(network)
            return describe_for_twins(network), plan

        def build_twin() -> HookedNetwork:
            if self.ranks.is_main:
                return built.pop()
            with weights_on_meta():
                model = model_without_values(self.config.model, description, stored_copy(self.config))
            return twin_around(model, for_twins)

        for_twins, self._plan = self.ranks.from_main(build_and_describe)
        return self.ranks.on_each(build_twin)

    def start(self, find: Callable[[], Checkpoint | None]) -> Checkpoint | None:
        def find_while_paging() -> Checkpoint | None:
            weight_file = self._weight_file
            assert weight_file is not None
            with weight_file.paging():  # `model.weights` are loaded here
                checkpoint = find()
            if checkpoint is None or isinstance(checkpoint.weights, LazyTensors):
                return checkpoint
            return replace(checkpoint, weights=_read_from(weight_file, checkpoint.weights))

        start = super().start(find_while_paging)
        if start is not None:
            self._check_folder_is_shared()
        return start

    @torch.no_grad()
    def on_device(self, network: Network, start: Checkpoint) -> Network:
        assert isinstance(network, HookedNetwork)
        base = self._base_from_main(network)
        self._weight_file = None
        move_weights_to_meta(network.model)
        widen_base(network, start.config["train"]["precision"])
        network, fill = self._spread(network)

        weights = dict(network.get_submodule("model").named_parameters())
        for name in base:
            fill(weights[name], base[name])
        state = network.state_dict(keep_vars=True)
        self._check_fit(state, outline_of(start.weights))
        first_names: dict[Tensor, str] = {}  # a tied weight has several names, and is read once
        for name, tensor in state.items():
            first_names.setdefault(tensor, name)
        wanted = {name: tensor for tensor, name in first_names.items()}
        if start.shards is None:
            for name, tensor in wanted.items():
                fill(tensor, start.weights[name])
        else:
            shards = start.shards
            held = {name: tensor.detach() for name, tensor in self._held(network, wanted).items()}
            self.ranks.on_each(lambda: read_own_shards(shards, held))
        return network

    def restore_moments(self, updater: Updater, start: Checkpoint) -> None:
        shards = start.shards
        if shards is None:
            updater.load(start.moments)
            return
        state = updater.state_to_fill(outline_of(start.moments))
        self.ranks.on_each(lambda: read_own_shards(shards, state))
        updater.load(state)

    def snapshots(self, network: Network) -> Snapshots:
        return ShardedSnapshots(network, self.folder, self.ranks)

    @contextlib.contextmanager
    def training(self) -> Iterator[None]:
        """Report a failure of torch's own collectives as any other lost rank is reported."""
        try:
            yield
        except RuntimeError as error:
            is_from_backend = isinstance(error, dist.DistError) or "/gloo/" in str(error)
            if isinstance(error, RunError) or not is_from_backend:
                raise
            raise self.ranks.lost(error) from error

    def _make_plan(self, network: HookedNetwork) -> Any:
        """Decide how to spread a network, on rank 0, where it can run. Here that gives the names of the units."""
        return choose_units(network)

    def _spread(self, network: HookedNetwork) -> tuple[Network, Callable[[Tensor, Tensor], object]]:
        """Give each rank memory for its part. Returns the network, and what fills a tensor from all its values."""
        ranks = self.ranks
        copies = [list(range(ranks.size))]  # for each whole copy of the model, the ranks that share it
        if self.config.learning.shard_over == "node":
            copies = copies_by_node(ranks.from_all(ranks.node))
        sharding = Sharding(network.model, self._plan, mesh_of(ranks, copies), ranks.device, self.config.learning)
        log.info(_describe(copies, self._plan))
        return ShardedNetwork.convert(network, sharding), sharding.fill

    def _held(self, network: Network, tensors: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Return those of the network's tensors of which this rank holds a part."""
        return tensors

    def _base_from_main(self, network: Network) -> LazyTensors:
        """Return the frozen weights of `model.lora`, if there are any. Rank 0 sends each when it is asked for."""
        base: Mapping[str, Tensor] = base_weights(network)
        if self._weight_file is not None:
            base = _read_from(self._weight_file, base)
        return sent_from_main(self.ranks, outline_of(base), base)

    def _check_folder_is_shared(self) -> None:
        """Raise an `InputError` unless every rank sees the run's folder, as each writes its own shards there."""
        checkpoints = self.folder.checkpoints.folder

        def leave_mark() -> str:
            mark = checkpoints / f".{secrets.token_hex(4)}{PARTIAL}"  # the recorder clears such files away
            with writing(checkpoints):
                mark.touch()
            return mark.name

        sees_mark = self.ranks.from_all((checkpoints / self.ranks.from_main(leave_mark)).exists())
        if not all(sees_mark):
            host = self.ranks.hosts[sees_mark.index(False)]
            raise InputError(
                f"Under learning.sync {self.config.learning.sync} every rank writes to run.dir, but {host} does not "
                f"see rank 0's {self.folder.path}. Choose a folder on a file system that all nodes share."
            )

    def _check_fit(self, state: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> None:
        """Raise an `InputError` unless the model's tensors and the stored ones have the same names and shapes."""
        shapes = {(name, tensor.shape) for name, tensor in state.items()}
        stored_shapes = {(name, tensor.shape) for name, tensor in stored.items()}
        misfits = sorted({name for name, _ in shapes ^ stored_shapes})
        if misfits:
            raise InputError(f"{self.folder.path} does not fit the model. They differ in {', '.join(misfits)}.")


def _read_from(weight_file: WeightFile, weights: Mapping[str, Tensor]) -> LazyTensors:
    """Return weights that lie in the file, each to be copied into memory when it is asked for."""

    def read(name: str) -> Tensor:
        with weight_file.paging():
            return torch.empty_like(weights[name]).copy_(weights[name])

    return LazyTensors(outline_of(weights), read)


def _describe(copies: list[list[int]], units: list[str]) -> str:
    text = f"The weights are sharded over {len(copies[0])} ranks"
    if len(copies) > 1:
        text += f" on each of {len(copies)} nodes"
    return f"{text}, and are gathered in {len(units) + 1} parts."
