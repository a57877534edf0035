"""The ranks of one job, joined through Accelerate."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from accelerate import Accelerator, InitProcessGroupKwargs
from torch import Tensor

from pcn_dist.errors import InputError, RankLost, RunError
from pcn_dist.parallel.clock import Clock
from pcn_dist.parallel.group import Group

T = TypeVar("T")

# One rank may download and decode data for hours while the others wait.
_SET_UP_TIMEOUT = timedelta(days=1)
_ROLL_CALL_TIMEOUT = timedelta(seconds=20)


class Ranks(Group):
    """Collectives go straight to Accelerate's process group, since `Accelerator.reduce` copies and blocks."""

    def __init__(self, timeout: float = 600) -> None:
        self.timeout = timeout
        self.on_node = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        has_gpu = torch.cuda.is_available() and os.environ.get("ACCELERATE_USE_CPU", "").lower() != "true"
        if has_gpu and self.on_node > torch.cuda.device_count():
            raise InputError(
                f"{self.on_node} ranks were started on a node with {torch.cuda.device_count()} GPUs. "
                "Start one for each GPU, or hide the GPUs with CUDA_VISIBLE_DEVICES= to train on the CPU."
            )
        # Accelerate drops a timeout that equals its own default, so ours is a moment longer.
        patience = timedelta(seconds=timeout, milliseconds=1)
        options = InitProcessGroupKwargs(backend="nccl" if has_gpu else "gloo", timeout=patience)
        is_launched = "LOCAL_RANK" in os.environ
        self.launcher_precision = os.environ.get("ACCELERATE_MIXED_PRECISION", "no").lower()
        with self._watching():
            accelerator = Accelerator(
                cpu=not has_gpu, mixed_precision="no", kwargs_handlers=[options] if is_launched else []
            )
        self.rank, self.size = accelerator.process_index, accelerator.num_processes
        self.local_rank = accelerator.local_process_index
        started = int(os.environ.get("WORLD_SIZE", self.size))
        if started != self.size:
            raise InputError(
                f"{started} processes were started, but this one joined a group of {self.size}, so each would "
                "train a model of its own. Start them with `accelerate launch` and a config from launch/."
            )
        self.device = torch.device("cuda", torch.cuda.current_device()) if has_gpu else torch.device("cpu")
        self.clock = Clock(on_cuda=has_gpu)
        # For setting up and ending, apart from the training's own collectives.
        self._side: Any = dist.new_group(backend="gloo", timeout=_SET_UP_TIMEOUT) if self.size > 1 else None

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        if self.size == 1:
            return super().start_sum(tensor)
        with self._communicating():
            work = dist.all_reduce(tensor, async_op=True)

        def wait() -> None:
            with self._communicating():
                work.wait()

        return wait

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        if self.size == 1:
            return super().gather(tensor, lengths)
        # Parts travel at one length, and are cut back on arrival.
        parts = tensor.new_empty(self.size, max(lengths), *tensor.shape[1:])
        own = tensor.new_zeros(parts.shape[1:])
        own[: len(tensor)] = tensor
        with self._communicating():
            dist.all_gather(list(parts), own)
        return [part[:length] for part, length in zip(parts, lengths, strict=True)]

    def from_main(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work. Every rank gets its result, or its error."""
        outcome = [_attempt(work) if self.is_main else None]
        if self.size > 1:
            with self._watching():
                dist.broadcast_object_list(outcome, src=0, group=self._side)
        return _raise_any(outcome)[0]

    def from_node_main(self, work: Callable[[], T]) -> T:
        """The first rank of each node does the work for that node. Every rank gets any node's error."""
        own = _attempt(work) if self.local_rank == 0 else None
        outcomes = [own] * self.size
        if self.size > 1:
            with self._watching():
                dist.all_gather_object(outcomes, own, group=self._side)
        return _raise_any(outcomes)[self.rank - self.local_rank]

    def roll_call(self) -> None:
        """Wait for every rank. Any thread may call this, even while another is inside a collective."""
        if self.size > 1:
            with self._watching():
                dist.monitored_barrier(self._side, _ROLL_CALL_TIMEOUT)

    def leave(self) -> None:
        if dist.is_initialized():
            dist.destroy_process_group()

    @contextlib.contextmanager
    def _communicating(self) -> Iterator[None]:
        with self.clock.phase("communication"), self._watching():
            yield

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RankLost(
                f"Rank {os.environ.get('RANK', 0)} lost contact with another rank, which died, or hung for longer "
                f"than run.timeout ({self.timeout:g} s). The same command resumes the run. "
                f"Cause: {str(error).splitlines()[0]}"
            ) from error


def _attempt(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except (InputError, RunError) as error:
        return error


def _raise_any(outcomes: list[Any]) -> list[Any]:
    for outcome in outcomes:
        if isinstance(outcome, InputError | RunError):
            raise outcome
    return outcomes
