"""Holds the tensors of a run's *snapshot*, a checkpoint in the host's memory, and writes them when rank 0 says so."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pcn_dist.network.network import Network
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.folder import RunFolder


class StopUnderWay(Exception):
    """Another rank has begun to end the run from its last snapshot, and waits for this one to join in."""


class Snapshots:
    """The snapshot of a run whose ranks all hold the same weights. Rank 0 alone keeps and writes it.

    Attributes:
        can_save_alone: Whether rank 0 can save it after a failure, when the other ranks may be gone.
    """

    can_save_alone = True

    def __init__(self, network: Network, folder: RunFolder) -> None:
        self._network = network
        self._folder = folder
        self._weights: dict[str, Tensor] = {}
        self._moments: dict[str, Tensor] = {}

    def session(
        self, optimizer_state: Mapping[str, Tensor] | None = None, *, ends_run: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Return the context within which rank 0 may call `take`, `save` and `write_model`. All ranks enter it.

        Args:
            optimizer_state: This rank's, if a snapshot may be taken.
            ends_run: Whether this is the job's last session.
        """
        return contextlib.nullcontext()

    def take(self, optimizer_state: Mapping[str, Tensor]) -> None:
        """Copy the weights and the optimizer's state to the host, over the last snapshot."""
        self._copy_to_host(self._state(), self._weights)
        self._copy_to_host(optimizer_state, self._moments)

    def save(self, checkpoint: Checkpoint, keep: int) -> None:
        """Write `checkpoint` with the snapshot's tensors, and keep so many of the newest checkpoints."""
        self._folder.checkpoints.save(replace(checkpoint, weights=self._weights, moments=self._moments), keep)

    def write_model(self, checkpoint: Checkpoint) -> None:
        """Write the run's model from the network's weights as they are now, and from the rest of `checkpoint`."""
        self._folder.write_model(replace(checkpoint, weights=self._network.state_dict()))

    def write_model_on_stop(self, checkpoint: Checkpoint) -> None:
        """Write the snapshot as the run's model, since the network may be inside a batch. It needs no session."""
        self._folder.write_model(replace(checkpoint, weights=self._weights))

    @torch.no_grad()
    def _copy_to_host(self, tensors: Mapping[str, Tensor], copies: dict[str, Tensor]) -> None:
        """Make `copies` equal to `tensors`, in the memory that they have. A tied weight is copied once."""
        earlier_copies = dict(copies)
        copies.clear()
        copy_of: dict[Tensor, Tensor] = {}
        for name, tensor in tensors.items():
            if tensor not in copy_of:
                copy = earlier_copies.get(name)
                if copy is None or (copy.shape, copy.dtype) != (tensor.shape, tensor.dtype):
                    copy = tensor.detach().to("cpu", copy=True)
                else:
                    self._values_of(copy).copy_(self._values_of(tensor))
                copy_of[tensor] = copy
            copies[name] = copy_of[tensor]

    def _state(self) -> Mapping[str, Tensor]:
        """Return the network's weights and buffers of which this rank holds any part."""
        return self._network.state_dict(keep_vars=True)

    def _values_of(self, tensor: Tensor) -> Tensor:
        """Return the part of a tensor that this rank holds."""
        return tensor
