"""The ranks of one job: joining them, and the work that one does for all."""

import atexit
import contextlib
import os
import socket
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from pcn_dist.distributed import devices, hardware, launchers
from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.collectives import Collectives, summary_of
from pcn_dist.distributed.interfaces import interface_to_other_nodes
from pcn_dist.errors import InputError, RunError

T = TypeVar("T")

# One rank may download and decode data for hours while the others wait.
_SET_UP_TIMEOUT = timedelta(days=1)
_ROLL_CALL_TIMEOUT = timedelta(seconds=20)


class Ranks(Collectives):
    def __init__(self, timeout: float = 600, device: str = "auto") -> None:
        os.environ.update(launchers.torch_variables(os.environ))
        self.on_node = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        self.local_rank = int(os.environ.get("LOCAL_RANK", 0))
        self.launcher_precision = os.environ.get("ACCELERATE_MIXED_PRECISION", "no").lower()
        self.device = devices.choose_device(
            self.local_rank if "LOCAL_RANK" in os.environ else None, self.on_node, device
        )
        self._asked_device = device
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        self._side: Any = None  # for setting up and ending, apart from the training's own collectives
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 or dist.is_initialized():
            with _setting_up():
                self._join(timedelta(seconds=timeout))
        advice = f" for longer than run.timeout ({timeout:g} s). The same command, or `pcn-dist resume`, goes on"
        super().__init__(Clock(on_cuda=self.device.type == "cuda"), advice)
        self.hosts = self.from_all(socket.gethostname())
        if "LOCAL_WORLD_SIZE" not in os.environ:
            self.on_node = self.hosts.count(self.hosts[self.rank])

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def share_cores(self, threads: int | None) -> None:
        own, host = hardware.own_cpus(), self.hosts[self.rank]
        rivals = [at == host and bool(own & cpus) for at, cpus in zip(self.hosts, self.from_all(own), strict=True)]
        hardware.share_cores(threads, self.on_node, min(sum(rivals), self.on_node))

    def misses_a_gpu(self) -> bool:
        is_by_choice = self._asked_device != "auto" or devices.wants_cpu()
        return self.device.type == "cpu" and not is_by_choice and bool(devices.driver_cuda_version())

    def from_all(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            with self._watching():
                dist.all_gather_object(values, value, group=self._side)
        return values

    def from_main(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work. Every rank gets its result, or its error."""
        outcome = [_attempt(work) if self.is_main else None]
        if self.size > 1:
            with self._watching():
                dist.broadcast_object_list(outcome, src=0, group=self._side)
        return _raise_any(outcome)[0]

    def from_node_main(self, work: Callable[[], T]) -> T:
        """The first rank of each node does the work for that node. Every rank gets any node's error."""
        node = (socket.gethostname(), os.environ.get("GROUP_RANK") or os.environ.get("SLURM_NODEID"))
        results: list[Any] = self.from_all((node, self.local_rank, _attempt(work) if self.local_rank == 0 else None))
        _raise_any([result for _, _, result in results])
        # Ranks are mostly numbered node by node, but `srun` can deal them out in turn.
        firsts = [rank for rank, (at, local, _) in enumerate(results) if at == node and local == 0]
        return results[max((rank for rank in firsts if rank <= self.rank), default=0)][2]

    def roll_call(self) -> None:
        """Wait for every rank. Any thread may call this, even while another is inside a collective."""
        if self.size > 1:
            with self._watching():
                dist.monitored_barrier(self._side, _ROLL_CALL_TIMEOUT)

    def confirm(self, answers: float | None = None) -> None:
        """Raise unless a sum of ones came from every rank. An aborted collective can return without an error."""
        if answers is None:
            answers = self.sum(torch.ones(1, device=self.device)).item()
        if answers != self.size:
            raise self.lost(f"a sum over {self.size} ranks came back from {answers:g}")

    def leave(self, for_good: bool = True) -> None:
        """Unless `for_good`, the process can take part in another job."""
        if for_good:
            _destroy_group()
        elif self._side is not None:
            dist.destroy_process_group(self._side)

    def _join(self, timeout: timedelta) -> None:
        from accelerate import PartialState  # slow to import, and a lone process has no need of it

        on_gpu, started = self.device.type == "cuda", int(os.environ.get("WORLD_SIZE", 0))
        if not dist.is_initialized() and not PartialState._shared_state:
            has_nccl = on_gpu and not devices.is_on_mig()
            _start_group("nccl" if has_nccl else "gloo", timeout, spans_nodes=started > self.on_node)
        joined = PartialState(cpu=not on_gpu).num_processes
        if started and (joined != started or not dist.is_initialized()):
            raise InputError(
                f"{started} processes were started, but this one joined a group of {joined}, so each would "
                "train a model of its own. Start them with `accelerate launch` and a config from launch/."
            )
        if dist.get_world_size() > 1:
            self._side = dist.new_group(backend="gloo", timeout=_SET_UP_TIMEOUT)
            if on_gpu:  # NCCL connects at its first collective, whose failure is then still one of setting up
                dist.all_reduce(ones := torch.ones(1, device=self.device))
                ones.item()


def _start_group(backend: str, timeout: timedelta, spans_nodes: bool) -> None:
    # torchrun's 1 aborts a collective that has timed out, which lets the rank go on with unsummed values for a moment.
    if os.environ.get("TORCH_NCCL_ASYNC_ERROR_HANDLING", "1") == "1":
        os.environ["TORCH_NCCL_ASYNC_ERROR_HANDLING"] = "3"
    store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
    store = dist.PrefixStore(f"pcn_dist/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    store.set_timeout(timeout)
    if spans_nodes:
        interface = interface_to_other_nodes(store, rank, size, os.environ["MASTER_ADDR"])
        if interface is not None:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
    atexit.register(_destroy_group)  # gloo aborts a process that ends while still in its group


def _destroy_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def _setting_up() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, OSError, ValueError) as error:
        first = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
        raise RunError(
            f"Rank {os.environ.get('RANK', 0)} could not set up its connection to the others through {first}. Check "
            "that address, GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME, or run `pcn-dist doctor` under the same "
            f"launcher. Cause: {summary_of(error)}"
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
