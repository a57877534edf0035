"""Time and peak memory at ten times the batch and at ten and a hundred times the data. Linux only.

python -m benchmarks.scaling

Each job decodes random 32 x 32 images into a fresh cache, and trains the paper's network on them for ten batches,
with a tenth of the paper's steps.
"""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.launching import train_command
from benchmarks.watching import peak_memory

CASES = [(500, 5_000), (5_000, 5_000), (500, 50_000), (500, 500_000)]  # batch size, samples
SETTINGS = ["inference.steps=5", "learning.steps=50", "wandb.mode=disabled"]
LENGTH = ["train.epochs=10", "train.max_batches=10", "train.evaluate_every=0"]


def measure(batch: int, samples: int, scratch: Path) -> tuple[float, int]:
    """Seconds a batch, and the peak of the memory that is not backed by a file."""
    random = np.random.default_rng(0)
    x, y = random.integers(256, size=(samples, 3, 32, 32), dtype=np.uint8), np.arange(samples) % 10
    np.savez(scratch / "data.npz", x_train=x, y_train=y, x_test=x[:10], y_test=y[:10])
    places = [f"data.source={scratch}/data.npz", f"data.cache={scratch}", f"run.dir={scratch}/run"]
    command = train_command(1, "cifar10-paper", *SETTINGS, *LENGTH, *places, f"train.batch_size={batch}")
    peak = peak_memory(command)
    summary = json.loads((scratch / "run/summary.json").read_text())
    return summary["train_seconds"] / summary["batches"], peak


def main() -> None:
    print("| Batch | Samples | Seconds a batch | Peak memory, not file-backed |\n|---|---|---|---|")
    for batch, samples in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            seconds, peak = measure(batch, samples, Path(scratch))
        print(f"| {batch:,} | {samples:,} | {seconds:.2f} | {peak / 2**20:,.0f} MiB |", flush=True)


if __name__ == "__main__":
    main()
