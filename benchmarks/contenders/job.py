"""A whole `pcn-dist train` job, timed by its own summary. Options are config overrides."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.contenders.serving import Run, serve
from benchmarks.launching import train_command
from benchmarks.workloads import Workload

_MORE_BATCHES = 5  # than a step's timing has, since a job takes seconds to start


def prepare(workload: Workload, overrides: list[str]) -> Run:
    inputs, labels, _, _ = workload.arrays()

    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        factor = _MORE_BATCHES if batches > 1 else 1
        with tempfile.TemporaryDirectory() as scratch:
            data, folder = Path(scratch, "data.npz"), Path(scratch, "run")
            copies = batches * factor
            np.savez(
                data,
                x_train=np.tile(inputs, (copies, 1)),
                y_train=np.tile(labels, copies),
                x_test=inputs[:1],
                y_test=labels[:1],
            )
            places = [f"data.source={data}", f"data.cache={scratch}", f"run.dir={folder}"]
            length = ["train.epochs=1", "train.evaluate_every=0"]
            command = train_command(1, *workload.arguments(), *places, *length, *overrides)
            subprocess.run(command, check=True, capture_output=True)
            seconds = json.loads((folder / "summary.json").read_text())["train_seconds"]
        return seconds / factor, []

    return run


if __name__ == "__main__":
    serve(prepare)
