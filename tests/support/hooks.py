"""What tests do inside a rank before it trains: watch it, or upset it at a chosen batch."""

import json
import os
import resource
import signal
import time
from collections import Counter
from pathlib import Path

import psutil
import safetensors.torch
import torch
import torch.distributed as dist
from accelerate import Accelerator

from pcn_dist.module.fsdp import paging
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.loop import Loop

_COLLECTIVES = ("all_reduce", "all_gather", "all_gather_into_tensor", "broadcast", "barrier", "all_to_all_single")


def _rank():
    return int(os.environ.get("RANK", 0))


def keep_replicas():
    """Every rank leaves its own weights in the run's folder."""
    end = Loop.end

    def saving_end(loop, *arguments):
        path = Path(loop.config.run.dir, f"replica-{_rank()}")
        safetensors.torch.save_file(loop.experiment.network.state_dict(), path)
        end(loop, *arguments)

    Loop.end = saving_end


def count_collectives():
    """Rank 0 leaves the collectives of its last training step in the run's folder."""
    counts, step = Counter(), Experiment.train_on

    def counting(name, collective):
        def call(*arguments, **options):
            counts[name] += 1
            return collective(*arguments, **options)

        return call

    def counted_step(self, *arguments):
        counts.clear()
        outcome = step(self, *arguments)
        if _rank() == 0:
            Path(self.config.run.dir, "collectives.json").write_text(json.dumps(counts))
        return outcome

    for name in _COLLECTIVES:
        setattr(dist, name, counting(name, getattr(dist, name)))
    Experiment.train_on = counted_step


def during_batch(number, action, rank=0):
    """As batch `number`, from 1, begins on this rank: `stop file`, a signal's name, or `slow` and a signal's name."""
    step = Experiment.train_on

    def upset_step(self, engine, batch, *rest):
        if batch.index + 1 == number and _rank() == rank:
            if action == "stop file":
                Path(self.config.run.dir, "STOP").touch()
            else:
                os.kill(os.getpid(), getattr(signal, action.removeprefix("slow ")))
            time.sleep(600 if action.startswith("slow") else 0.6)  # longer than the stopper takes to notice
        return step(self, engine, batch, *rest)

    Experiment.train_on = upset_step


def end_with_wandb_at(number, fate):
    """As Slurm does it: the signal goes to W&B's service too. By then W&B has rows past the checkpoint."""
    step = Experiment.train_on

    def upset_step(self, engine, batch, *rest):
        time.sleep(0.3)
        if batch.index + 1 == number and fate == "stop file":
            Path(self.config.run.dir, "STOP").touch()
        elif batch.index + 1 == number:
            for process in [*psutil.Process().children(recursive=True), psutil.Process()]:
                process.send_signal(getattr(signal, fate))
        return step(self, engine, batch, *rest)

    Experiment.train_on = upset_step


def skip_the_sum_at(number):
    """As after NCCL has aborted a collective: it returns, and has summed nothing."""
    step = Experiment.train_on

    def upset_step(self, engine, batch, *rest):
        if batch.index + 1 == number:
            self.group.start_sum = lambda tensor: lambda: None
        return step(self, engine, batch, *rest)

    Experiment.train_on = upset_step


def limit_file_size(size):
    """The system refuses to write past this size, as it does on a full disk."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def join_nobody():
    """As under a launcher that starts two processes, each of which takes itself for the only one."""
    Accelerator(cpu=True)
    os.environ["WORLD_SIZE"] = "2"


def trace_only():
    torch.compile = lambda graph, **_: graph


def count_fsdp_collectives():
    """Rank 0 leaves the number of FSDP2's collectives in its last training step in the run's folder."""
    step = Experiment.train_on

    def counted_step(self, *arguments):
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            outcome = step(self, *arguments)
        names = [event.name for event in profile.events() if event.name.startswith("c10d::")]
        gathers = sum("allgather" in name for name in names)
        sums = sum("reduce_scatter" in name for name in names)
        if _rank() == 0:
            Path(self.config.run.dir, "collectives").write_text(f"{gathers} gathers, {sums} sums")
        return outcome

    Experiment.train_on = counted_step


def page_every_weight():
    paging._BYTES_IN_MEMORY = 0
