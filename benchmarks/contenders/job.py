"""A whole `pcn-dist train` job, timed by its own log of each batch. Options are config overrides."""

import json
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.contenders.serving import Run, serve
from benchmarks.launching import train_command
from benchmarks.workloads import CLASSES, Workload

_MORE_BATCHES = 5  # than a step's timing has, since a job takes seconds to start
_WARM_UP_BATCHES = 2  # are not timed, as for the other contenders


def prepare(workload: Workload, overrides: list[str]) -> Run:
    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        count = _WARM_UP_BATCHES + (batches * _MORE_BATCHES if batches > 1 else 1)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "run")
            data = write_data(workload, count, Path(scratch))
            places = [f"data.source={data}", f"data.cache={scratch}", f"run.dir={folder}"]
            length = ["train.epochs=1", f"train.max_batches={count}", "train.evaluate_every=0"]
            command = train_command(1, *workload.arguments(), *places, *length, *overrides)
            subprocess.run(command, check=True, capture_output=True)
            rows = [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
        seconds = [workload.batch / row["time/samples_per_second"] for row in rows[_WARM_UP_BATCHES:]]
        return statistics.mean(seconds) * batches, []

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
