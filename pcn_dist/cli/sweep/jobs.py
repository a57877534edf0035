"""Trains the runs of a sweep, several at a time, and reports how each ended.

Each run is a `pcn-dist train` in a process of its own, so that no failure reaches the others. A *slot* is the GPU and
the share of the cores that one such process has to itself.
"""

import json
import logging
import multiprocessing
import os
import shlex
import signal
import sys
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import torch

from pcn_dist.cli.sweep.plan import Plan, Trial, check_trials
from pcn_dist.cli.sweep.worker import run_command
from pcn_dist.distributed import devices, hardware
from pcn_dist.distributed.launchers import torch_variables
from pcn_dist.errors import InputError
from pcn_dist.files import writing
from pcn_dist.progress import Progress
from pcn_dist.runs.logs import last_batch_logged
from pcn_dist.runs.report.numbers import format_number, main_score

_LOG_NAME = "log.txt"  # in each run's folder
_POLL_SECONDS = 0.5
_MAX_DATA_WORKERS = 8
# Imported once for all the runs on a CPU, which saves each of them several seconds.
_PRELOADED = ["pcn_dist.training.job", "pcn_dist.runs.report.page", "matplotlib.backends.backend_agg"]

log = logging.getLogger(__name__)


class Slot(NamedTuple):
    """What one job computes on."""

    gpu: str | None  # as `CUDA_VISIBLE_DEVICES` names it
    threads: int


class _Job(NamedTuple):
    trial: Trial
    slot: Slot
    process: BaseProcess
    log_start: int  # the log's size before this job


def run_sweep(plan: Plan, jobs: int | None) -> bool:
    """Train each run that has not ended yet, `jobs` at a time. Return whether none failed or diverged."""
    if int((os.environ | torch_variables(os.environ)).get("WORLD_SIZE", 1)) > 1:
        raise InputError("A sweep starts its own processes, so run it with no launcher. For Slurm, use --sets.")
    plan.assign_folders()
    statuses = {trial.folder.path: trial.folder.read_summary().get("status") for trial in plan.trials}
    # A run that diverged would do so again.
    waiting = [trial for trial in plan.trials if statuses[trial.folder.path] not in ("finished", "diverged")]
    log.info(f"Runs still to train in {plan.path}: {len(waiting)} of {len(plan.trials)}.")

    if waiting:
        check_trials(waiting)
        slots = share_machine(plan, jobs)
        waiting.sort(key=lambda trial: trial.config.run.seed)  # every setting gets a first result early
        statuses |= {trial.folder.path: "not started" for trial in waiting}
        statuses |= _train_all(plan, waiting, slots)

    counts = Counter(statuses.values())
    log.info(f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    for path, status in statuses.items():
        if status in ("diverged", "failed"):
            log.warning(f"{path} {status}.")
    if counts.keys() - {"finished", "diverged"}:
        log.info("The same command goes on with those that have neither finished nor diverged.")
    if counts["finished"]:
        log.info(f"For the table: pcn-dist compare {shlex.quote(str(plan.path))}")
    return not counts["diverged"] and not counts["failed"]


def share_machine(plan: Plan, jobs: int | None) -> list[Slot]:
    """Return a slot for each job that runs at once. By default there is one for each GPU, or one in all."""
    gpus = _visible_gpus(plan)
    # Finished runs count too, so that a resumed run gets the threads that it began with.
    jobs = min(jobs or len(gpus) or 1, len(plan.trials))
    threads = max(hardware.cores() // jobs, 1)
    asked_threads = os.environ.get("OMP_NUM_THREADS", "")
    if asked_threads.isdecimal() and int(asked_threads):
        threads = min(threads, int(asked_threads))
    if gpus and jobs > len(gpus):
        log.warning(f"The {jobs} jobs outnumber the GPUs, {len(gpus)}, so some will share one and its memory.")
    if jobs > hardware.cpus():
        log.warning(f"The {jobs} jobs outnumber the CPUs, {hardware.cpus()}, and will wait for each other.")
    return [Slot(gpus[number % len(gpus)] if gpus else None, threads) for number in range(jobs)]


def _visible_gpus(plan: Plan) -> list[str]:
    """Return the name of each GPU that the runs may use. It starts no CUDA context."""
    if devices.wants_cpu() or all(trial.config.train.device != "auto" for trial in plan.trials):
        return []
    listed = os.environ.get(_gpu_variable())
    if listed and devices.is_on_mig():  # torch counts only the first slice
        return listed.split(",")
    count = torch.cuda.device_count()
    return listed.split(",")[:count] if listed else [str(number) for number in range(count)]


def _gpu_variable() -> str:
    """Return the variable that chooses GPUs. Under ROCm, HIP's own overrules CUDA's."""
    return "HIP_VISIBLE_DEVICES" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA_VISIBLE_DEVICES"


def _train_all(plan: Plan, trials: list[Trial], slots: list[Slot]) -> dict[Path, str]:
    """Train until every trial has ended or a signal comes, and return the status of each that was started."""
    waiting = deque(trials)
    free = list(slots)
    running: list[_Job] = []
    statuses: dict[Path, str] = {}
    batches_before = {trial.folder.path: last_batch_logged(trial.folder.metrics) for trial in trials}
    batches_to_do = {trial.folder.path: max(trial.batches - batches_before[trial.folder.path], 0) for trial in trials}

    with _catching_signals() as stop, Progress("Sweep", sum(batches_to_do.values()), unit="batch") as progress:
        try:
            while running or (waiting and not stop.is_set()):
                while free and waiting and not stop.is_set():
                    running.append(_start(plan, waiting.popleft(), free.pop(0), is_alone=len(slots) == 1))
                wait([job.process.sentinel for job in running], _POLL_SECONDS)

                for job in list(running):
                    if job.process.exitcode is not None:
                        running.remove(job)
                        free.append(job.slot)
                        status, details = _outcome(job, is_stopping=stop.is_set())
                        statuses[job.trial.folder.path] = status
                        log.info(f"[{len(statuses)}/{len(trials)}] {job.trial.folder.path.name} {status}{details}")
                    elif stop.is_set():
                        job.process.terminate()  # it saves, and then ends

                done = sum(batches_to_do[path] for path in statuses)
                for job in running:
                    folder = job.trial.folder
                    done += max(last_batch_logged(folder.metrics) - batches_before[folder.path], 0)
                if not stop.is_set():
                    progress.advance_to(done)
        finally:
            for job in running:  # only after an error of the sweep's own
                job.process.terminate()
    return statuses


def _start(plan: Plan, trial: Trial, slot: Slot, *, is_alone: bool) -> _Job:
    config = trial.config
    path = trial.folder.path
    overrides = [*trial.overrides, f"run.dir={path}"]
    if config.wandb.group is None:
        group = os.environ.get("WANDB_RUN_GROUP") or plan.path.resolve().name
        overrides.append(f"wandb.group={json.dumps(group, ensure_ascii=False)}")
    if config.data.workers is None and not is_alone:
        overrides.append(f"data.workers={min(slot.threads, _MAX_DATA_WORKERS)}")
    environment = os.environ | {"OMP_NUM_THREADS": str(slot.threads)}
    if slot.gpu is not None:
        environment[_gpu_variable()] = slot.gpu

    log_path = path / _LOG_NAME
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {plan.path} as run.dir: {error.strerror}.") from error
    with writing(log_path):
        log_path.touch()
    log_start = log_path.stat().st_size

    # A library may start CUDA as it is imported, and a forked process could then not choose its GPU.
    may_fork = slot.gpu is None and sys.platform == "linux"
    context: Any = multiprocessing.get_context("forkserver" if may_fork else "spawn")
    if may_fork:
        context.set_forkserver_preload(_PRELOADED)
    process = context.Process(target=run_command, args=(["train", plan.source, *overrides], environment, log_path))
    process.start()
    return _Job(trial, slot, process, log_start)


def _outcome(job: _Job, *, is_stopping: bool) -> tuple[str, str]:
    """Return the status of a job that has ended, and the rest of the line that reports it."""
    summary = job.trial.folder.read_summary()
    status = summary.get("status")
    exit_code = job.process.exitcode
    assert exit_code is not None
    log_path = job.trial.folder.path / _LOG_NAME
    lines = []
    if log_path.is_file():
        lines = log_path.read_bytes()[job.log_start :].decode(errors="replace").strip().splitlines()

    if status == "finished":
        details = ""
        score = main_score(summary)
        if score:
            details += f": {score} {format_number(score, summary[score])}"
        if any(line.startswith("warning: ") for line in lines):
            details += f", with a warning in its {_LOG_NAME}"
        return status, details
    if status == "diverged":
        return status, f": {summary['message']}"
    if exit_code == 0 or is_stopping:
        return "stopped", ""
    if exit_code < 0:
        cause = f"A signal ended it ({signal.strsignal(-exit_code)})."
    else:
        cause = lines[-1].removeprefix("error: ") if lines else f"Its exit status was {exit_code}."
    return "failed", f": {cause} See {log_path}."


@contextmanager
def _catching_signals() -> Iterator[Event]:
    """Yield an event that Ctrl-C or SIGTERM sets inside the block, in place of ending the process."""
    caught = Event()
    earlier = {number: signal.signal(number, lambda *_: caught.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
