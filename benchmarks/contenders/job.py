"""A whole `pcn-dist train` job, timed by its own summary. Options are config overrides."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import safetensors.numpy

from benchmarks.contenders.serving import Run, serve
from benchmarks.launching import train_command
from benchmarks.workloads import Workload

_MORE_BATCHES = 10  # than a step's timing has, since a job takes seconds to start


def prepare(workload: Workload, overrides: list[str]) -> Run:
    inputs, labels, _, _ = workload.arrays()

    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        factor = _MORE_BATCHES if batches > 1 else 1
        with tempfile.TemporaryDirectory() as scratch:
            data, folder = Path(scratch, "data.npz"), Path(scratch, "run")
            np.savez(data, x_train=inputs, y_train=labels, x_test=inputs[:1], y_test=labels[:1])
            places = [f"data.source={data}", f"data.cache={scratch}", f"run.dir={folder}"]
            length = [f"train.epochs={batches * factor}", "train.evaluate_every=0"]
            command = train_command(1, "cifar10-paper", *workload.overrides(), *places, *length, *overrides)
            subprocess.run(command, check=True, capture_output=True)
            seconds = json.loads((folder / "summary.json").read_text())["train_seconds"]
            weights = safetensors.numpy.load_file(folder / "model.safetensors")
        return seconds / factor, [weights[name] for name in sorted(weights) if name.endswith("weight")]

    return run


if __name__ == "__main__":
    serve(prepare)
