"""A whole `pcn-dist train` job, timed by its own summary. Options are config overrides."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.contenders.serving import Run, serve
from benchmarks.launching import train_command
from benchmarks.workloads import CLASSES, Workload

_MORE_BATCHES = 5  # than a step's timing has, since a job takes seconds to start


def prepare(workload: Workload, overrides: list[str]) -> Run:
    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        count = batches * _MORE_BATCHES if batches > 1 else 1
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "run")
            data = write_data(workload, count, Path(scratch))
            places = [f"data.source={data}", f"data.cache={scratch}", f"run.dir={folder}"]
            length = ["train.epochs=1", f"train.max_batches={count}", "train.evaluate_every=0"]
            command = train_command(1, *workload.arguments(), *places, *length, *overrides)
            subprocess.run(command, check=True, capture_output=True)
            seconds = json.loads((folder / "summary.json").read_text())["train_seconds"]
        return seconds * batches / count, []

    return run


def write_data(workload: Workload, batches: int, folder: Path) -> Path:
    """Write enough data for so many batches, and return its path."""
    inputs, labels, _, _ = workload.arrays()
    if workload.tokens:
        characters = np.random.default_rng(0).integers(workload.tokens, size=2 * (batches + 9) * inputs.size)
        (folder / "data.txt").write_text("".join(chr(ord("0") + number) for number in characters))
        return folder / "data.txt"
    labels = np.arange(batches * len(labels)) % CLASSES
    np.savez(
        folder / "data.npz",
        x_train=np.concatenate([inputs] * batches),
        y_train=labels,
        x_test=inputs[:1],
        y_test=labels[:1],
    )
    return folder / "data.npz"


if __name__ == "__main__":
    serve(prepare)
