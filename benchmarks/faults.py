"""Kills a rank or the whole job at seeded random moments, and checks that every run still ends bitwise equal.

python -m benchmarks.faults [--kills 30] [--seed 0] [--fsdp | --stages]
"""

import argparse
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import safetensors.numpy

from benchmarks.launching import train_command

BATCHES = 60
KILLS_PER_RUN = 5
# Large enough that a checkpoint takes a while to write. The recipe has AdamW and a schedule.
SETTINGS = [
    "model.hidden=[700,700]",
    "inference.steps=3",
    "data.flip=true",
    "data.shift=1",
    f"train.max_batches={BATCHES}",
    "train.precision=fp32",
    "checkpoint.every=4",
    "wandb.mode=disabled",
]
FSDP_SETTINGS = [
    "model=null",
    "model={kind: module, factory: 'pcn_dist.zoo:ResNet', args: {widths: [8, 8], channels: 1}}",
    "inference=null",
    "inference.steps=1",
    "learning.sync=fsdp",
    "train={batch_size: 8, evaluate_every: 0}",
    "checkpoint.keep=1",
]
STAGES_SETTINGS = ["learning.sync=stages", "inference={method: inversion, steps: 2}", "train.micro_batch=4"]


class Job:
    def __init__(self, folder: Path, settings: list[str]) -> None:
        self.folder, self.log = folder, folder.with_suffix(".log")
        with self.log.open("w") as log:
            command = train_command(2, "digits", f"run.dir={folder}", *settings)
            self.launcher = subprocess.Popen(command, stdout=log, stderr=log)

    def wait_for(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.launcher.poll() is not None:
                sys.exit(f"The job ended by itself:\n{self.log.read_text()}")
            time.sleep(0.0005)

    def batches(self) -> int:
        return (self.folder / "metrics.jsonl").read_bytes().count(b"\n")

    def is_writing(self) -> bool:
        saved = {path.stem for path in self.folder.glob("checkpoints/*.safetensors")}
        begun = {path.name.partition(".")[0] for path in self.folder.glob("checkpoints/*.shards")}
        return any(self.folder.glob("checkpoints/.*.partial")) or max(begun, default="") > max(saved, default="")

    def kill(self, victim: str, batch: int, delay: float | None) -> bool:
        """`delay` after `batch`, or with none inside the next checkpoint write. Returns whether it hit one."""
        self.wait_for(lambda: "samples/s" in self.log.read_text())  # so the logs are this job's own
        launcher = psutil.Process(self.launcher.pid)
        ranks = sorted(launcher.children(), key=lambda process: process.environ()["RANK"])
        self.wait_for(lambda: self.batches() >= batch)
        if delay is None:
            self.wait_for(self.is_writing)
        else:
            time.sleep(delay)
        for process in {"rank 0": ranks[:1], "rank 1": ranks[1:], "the whole job": [*ranks, launcher]}[victim]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.launcher.wait(120)
        return self.is_writing()

    def result(self) -> tuple[dict[str, bytes], list[dict[str, Any]]]:
        """The weights and the history, once the job has finished."""
        if self.launcher.wait(600):
            sys.exit(f"The job failed:\n{self.log.read_text()}")
        weights = safetensors.numpy.load_file(self.folder / "model.safetensors")
        rows = map(json.loads, (self.folder / "metrics.jsonl").read_text().splitlines())
        history = [{key: value for key, value in row.items() if not key.startswith("time/")} for row in rows]
        return {name: weight.tobytes() for name, weight in weights.items()}, history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fsdp", action="store_true", help="train a sharded model, whose checkpoints all ranks write")
    parser.add_argument("--stages", action="store_true", help="train that model with its layers spread over the ranks")
    arguments = parser.parse_args()
    settings = SETTINGS + FSDP_SETTINGS * (arguments.fsdp or arguments.stages) + STAGES_SETTINGS * arguments.stages
    chance, inside_writes = random.Random(arguments.seed), 0
    with tempfile.TemporaryDirectory() as scratch:
        expected = Job(Path(scratch, "undisturbed"), settings).result()
        for first in range(0, arguments.kills, KILLS_PER_RUN):
            folder, kills = Path(scratch, f"run-{first}"), min(KILLS_PER_RUN, arguments.kills - first)
            for number, batch in enumerate(sorted(chance.sample(range(1, BATCHES - 20), kills)), first):
                aims_at_write = number % 3 == 0
                victim = chance.choice(["rank 0", "the whole job", *["rank 1"] * (not aims_at_write)])
                hit = Job(folder, settings).kill(victim, batch, None if aims_at_write else chance.uniform(0, 0.03))
                inside_writes += hit
                print(f"Killed {victim} after batch {batch}{', inside a checkpoint write' * hit}.", flush=True)
            if Job(folder, settings).result() != expected:
                sys.exit("The resumed run differs from the undisturbed one.")
    print(f"{arguments.kills} kills, {inside_writes} inside a checkpoint write: every run ended bitwise equal.")


if __name__ == "__main__":
    main()
