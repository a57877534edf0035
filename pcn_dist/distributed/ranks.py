"""Joins the ranks (the processes) of one job, and lets one of them do a piece of work for all.

The ranks share two process groups. The default group carries training's tensors. The control group, always on gloo,
carries Python objects while a job sets up and ends, apart from training's collectives and with a longer timeout.
"""

import atexit
import contextlib
import os
import socket
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from pcn_dist.distributed import devices, hardware, launchers
from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.collectives import Collectives, summary_of
from pcn_dist.distributed.interfaces import interface_to_other_nodes
from pcn_dist.errors import InputError, RunError

T = TypeVar("T")

# One rank may download and decode data for hours while the others wait.
_CONTROL_TIMEOUT = timedelta(days=1)
_ROLL_CALL_TIMEOUT = timedelta(seconds=20)

# Values of TORCH_NCCL_ASYNC_ERROR_HANDLING: what NCCL does when a collective times out.
_NCCL_ABORT_AND_EXIT = "1"
_NCCL_EXIT_WITHOUT_ABORT = "3"


class _NodeOutcome(NamedTuple):
    """What each rank tells the others in `Ranks.from_node_main`."""

    node: tuple[str, str | None]  # the host's name, and the launcher's number for the node
    local_rank: int
    outcome: Any  # the work's result or error, on the first rank of a node


class Ranks(Collectives):
    """This process's place in its job. Creating it chooses the device and connects to the other ranks, if any.

    Every rank must call the methods that communicate, and in the same order.

    Args:
        timeout: Seconds that a collective of training may take before the other ranks count as lost.
        device: The config's `train.device`.

    Attributes:
        device: The device that this rank trains on.
        on_node: The number of ranks on this node.
        local_rank: This rank's number among those.
        node: The host's name, and the launcher's number for this rank's node.
        timeout: As given.
        hosts: The host name of each rank.
        launcher_precision: The `--mixed_precision` of `accelerate launch`, or "no".
    """

    def __init__(self, timeout: float = 600, device: str = "auto") -> None:
        os.environ.update(launchers.torch_variables(os.environ))
        self.on_node = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        self.local_rank = int(os.environ.get("LOCAL_RANK", 0))
        self.launcher_precision = os.environ.get("ACCELERATE_MIXED_PRECISION", "no").lower()

        known_local_rank = self.local_rank if "LOCAL_RANK" in os.environ else None
        self.device = devices.choose_device(known_local_rank, self.on_node, device)
        self._asked_device = device
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)

        self.node = (socket.gethostname(), os.environ.get("GROUP_RANK") or os.environ.get("SLURM_NODEID"))
        self.timeout = timedelta(seconds=timeout)
        self._control_group: Any = None
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 or dist.is_initialized():
            with _reporting_set_up_errors():
                self._join(self.timeout)
        advice = f" for longer than run.timeout ({timeout:g} s). The same command, or `pcn-dist resume`, goes on"
        super().__init__(Clock(on_cuda=self.device.type == "cuda"), advice)

        self.hosts = self.from_all(socket.gethostname())
        if "LOCAL_WORLD_SIZE" not in os.environ:
            self.on_node = self.hosts.count(self.hosts[self.rank])

    @property
    def is_main(self) -> bool:
        """Whether this is rank 0, which writes the run's files."""
        return self.rank == 0

    def share_cores(self, threads: int | None) -> None:
        """Give torch `threads` threads, or if that is None, this rank's share of the node's cores."""
        own_cpus = hardware.own_cpus()
        ranks_on_own_cpus = 0  # this one included
        for host, cpus in zip(self.hosts, self.from_all(own_cpus), strict=True):
            if host == self.hosts[self.rank] and cpus & own_cpus:
                ranks_on_own_cpus += 1
        hardware.share_cores(threads, self.on_node, min(ranks_on_own_cpus, self.on_node))

    def misses_a_gpu(self) -> bool:
        """Whether this rank fell back to the CPU, unasked, on a machine that has an NVIDIA driver."""
        is_by_choice = self._asked_device != "auto" or devices.wants_cpu()
        return self.device.type == "cpu" and not is_by_choice and bool(devices.driver_cuda_version())

    def from_all(self, value: T) -> list[T]:
        """Return every rank's `value`, in the order of the ranks. It may be anything that can be pickled."""
        values = [value] * self.size
        if self.size > 1:
            with self.reporting_lost_ranks():
                dist.all_gather_object(values, value, group=self._control_group)
        return values

    def from_main(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 alone. Every rank returns its result, or raises its error."""
        outcomes = [_result_or_error(work) if self.is_main else None]
        if self.size > 1:
            with self.reporting_lost_ranks():
                dist.broadcast_object_list(outcomes, src=0, group=self._control_group)
        _raise_first_error(outcomes)
        result: Any = outcomes[0]
        return result

    def on_each(self, work: Callable[[], T]) -> T:
        """Call `work` on every rank, and return this rank's result. If it raises on any, all raise that error."""
        outcome = _result_or_error(work)
        _raise_first_error(self.from_all(outcome if isinstance(outcome, InputError | RunError) else None))
        return outcome

    def host_copy_from_main(self, tensor: torch.Tensor) -> None:
        """Overwrite a contiguous tensor on the host with rank 0's, however long rank 0 takes to get here."""
        if self.size > 1:
            with self.reporting_lost_ranks():
                dist.broadcast(tensor, src=0, group=self._control_group)

    def from_node_main(self, work: Callable[[], T]) -> T:
        """Call `work` on the first rank of each node. Every rank returns its own node's result.

        If `work` raises an `InputError` or a `RunError` on any node, every rank raises it.
        """
        outcome = _result_or_error(work) if self.local_rank == 0 else None
        reports = self.from_all(_NodeOutcome(self.node, self.local_rank, outcome))
        _raise_first_error(report.outcome for report in reports)
        # Ranks are mostly numbered node by node, but srun can deal them out in turn, so the node must match too.
        for report in reversed(reports[: self.rank + 1]):
            if report.node == self.node and report.local_rank == 0:
                return report.outcome
        return reports[0].outcome

    def roll_call(self) -> None:
        """Wait briefly for every rank to call this, and raise `RankLost` if one does not.

        Any thread may call this, even while another is inside a collective.
        """
        if self.size > 1:
            with self.reporting_lost_ranks():
                dist.monitored_barrier(self._control_group, _ROLL_CALL_TIMEOUT)

    def confirm(self, answers: float | None = None) -> None:
        """Raise `RankLost` unless all ranks are still there. Each adds 1 to a sum, which must come to their number.

        This is needed because an aborted collective can return with no error.

        Args:
            answers: That sum, if it has travelled with another collective. By default it is taken now.
        """
        if answers is None:
            answers = self.sum(torch.ones(1, device=self.device)).item()
        if answers != self.size:
            raise self.lost(f"a sum over {self.size} ranks came back from {answers:g}")

    def leave(self, for_good: bool = True) -> None:
        """Leave the job. Unless `for_good`, the default group stays, so the process can take part in another job."""
        if for_good:
            _destroy_default_group()
        elif self._control_group is not None:
            dist.destroy_process_group(self._control_group)

    def _join(self, timeout: timedelta) -> None:
        """Start the default group unless the caller has, check that all ranks are in it, and add the control group."""
        from accelerate import PartialState  # slow to import, and a lone process has no need of it

        on_gpu = self.device.type == "cuda"
        ranks_started = int(os.environ.get("WORLD_SIZE", 0))
        # `_shared_state` is empty unless Accelerate has been set up in this process already.
        if not dist.is_initialized() and not PartialState._shared_state:
            backend = "nccl" if on_gpu and not devices.is_on_mig() else "gloo"
            _start_default_group(backend, timeout, spans_nodes=ranks_started > self.on_node)

        ranks_joined = PartialState(cpu=not on_gpu).num_processes
        if ranks_started and (ranks_joined != ranks_started or not dist.is_initialized()):
            raise InputError(
                f"{ranks_started} processes were started, but this one joined a group of {ranks_joined}, so each would "
                "train a model of its own. Start them with `accelerate launch` and a config from launch/."
            )

        if dist.get_world_size() > 1:
            self._control_group = dist.new_group(backend="gloo", timeout=_CONTROL_TIMEOUT)
            if on_gpu:
                # NCCL connects at its first collective. Doing one here reports its failure as one of setting up.
                ones = torch.ones(1, device=self.device)
                dist.all_reduce(ones)
                ones.item()


def _start_default_group(backend: str, timeout: timedelta, *, spans_nodes: bool) -> None:
    """Meet the other ranks at MASTER_ADDR, and start torch's default process group with them."""
    # When a collective times out, exit at once. torchrun's default is to abort the collective first, which lets a rank
    # go on for a moment with values that were never summed.
    if os.environ.get("TORCH_NCCL_ASYNC_ERROR_HANDLING", _NCCL_ABORT_AND_EXIT) == _NCCL_ABORT_AND_EXIT:
        os.environ["TORCH_NCCL_ASYNC_ERROR_HANDLING"] = _NCCL_EXIT_WITHOUT_ABORT

    store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
    restarts = os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)
    store = dist.PrefixStore(f"pcn_dist/{restarts}", store)  # keeps out the keys of an earlier attempt
    store.set_timeout(timeout)
    if spans_nodes:
        interface = interface_to_other_nodes(store, rank, size, os.environ["MASTER_ADDR"])
        if interface is not None:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)

    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
    atexit.register(_destroy_default_group)  # gloo aborts a process that ends while still in its group


def _destroy_default_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def _reporting_set_up_errors() -> Iterator[None]:
    """Turn a failure to connect inside the block into a `RunError` that says what to check."""
    try:
        yield
    except InputError:  # it is a ValueError too
        raise
    except (RuntimeError, OSError, ValueError) as error:
        address = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
        raise RunError(
            f"Rank {os.environ.get('RANK', 0)} could not set up its connection to the others through {address}. Check "
            "that address, GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME, or run `pcn-dist doctor` under the same "
            f"launcher. Cause: {summary_of(error)}"
        ) from error


def _result_or_error(work: Callable[[], Any]) -> Any:
    """Call `work`. An expected error is returned, so that it can be sent to the other ranks."""
    try:
        return work()
    except (InputError, RunError) as error:
        return error


def _raise_first_error(outcomes: Iterable[Any]) -> None:
    for outcome in outcomes:
        if isinstance(outcome, InputError | RunError):
            raise outcome
