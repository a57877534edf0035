"""Peak memory as the batch grows tenfold, with and without a fixed micro-batch. Linux only.

python -m benchmarks.micro_batches
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.launching import train_command
from benchmarks.watching import peak_memory

CASES = [(64, 64), (640, 64), (640, 640)]  # batch size, micro-batch
SETTINGS = ["train.max_batches=2", "train.evaluate_every=0", "wandb.mode=disabled"]


def main() -> None:
    print("| Batch | Micro-batch | Peak memory, not file-backed |\n|---|---|---|")
    x, y = np.random.default_rng(0).integers(256, size=(1280, 3, 32, 32), dtype=np.uint8), np.arange(1280) % 10
    for batch, micro_batch in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            np.savez(data := Path(scratch, "data.npz"), x_train=x, y_train=y, x_test=x[:10], y_test=y[:10])
            places = [f"data.source={data}", f"data.cache={scratch}", f"run.dir={scratch}/run"]
            sizes = [f"train.batch_size={batch}", f"train.micro_batch={micro_batch}"]
            peak = peak_memory(train_command(1, "cifar10-resnet", *SETTINGS, *places, *sizes))
        print(f"| {batch} | {micro_batch} | {peak / 2**20:,.0f} MiB |", flush=True)


if __name__ == "__main__":
    main()
