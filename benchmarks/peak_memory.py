"""The largest process's peak memory over a whole run under AdamW, as a multiple of the weights. Linux only.

python -m benchmarks.peak_memory [--blocks 8] [--width 1024] [--ranks 4 1] [--precision fp32 bf16] [--stages]

A run builds a transformer, trains two batches, saves a checkpoint, evaluates, measures its inference, and writes its
model and report. The peak is that of the resident set, less that of the same run with a tiny model. It fails if the
peak is above 2.5 times the weights under `fsdp` or `stages` on four ranks, or above 8 times in one process.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.large_runs import transformer_command

TARGETS = {4: 2.5, 1: 8.0}  # by the number of ranks
_FEW_PASSES = ["inference.steps=2", "learning.nudging=positive"]  # more would take longer, and hold no more
_KIB = 1024


def peak_and_weights(ranks: int, blocks: int, width: int, precision: str = "fp32", *overrides: str) -> tuple[int, int]:
    """Return the bytes of a run's largest resident set, and those of its weights."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sizes = {"blocks": blocks, "width": width, "context": 8, "batch": 4, "batches": 2}
        with (scratch / "log").open("w") as log:
            command = transformer_command(
                ranks, scratch, *_FEW_PASSES, f"train.precision={precision}", *overrides, **sizes
            )
            process = subprocess.Popen(command, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)  # its usage covers the ranks that a launcher has waited for
        if status or "backprop_cosine" not in json.loads((scratch / "run/summary.json").read_text()):
            sys.exit(f"The run did not do all of its work:\n{(scratch / 'log').read_text()}")
        return usage.ru_maxrss * _KIB, (scratch / "run/model.safetensors").stat().st_size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--blocks", type=int, default=8)
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--ranks", type=int, nargs="+", default=list(TARGETS))
    parser.add_argument("--precision", nargs="+", default=["fp32", "bf16"])
    parser.add_argument("--stages", action="store_true", help="spread the layers, in place of fsdp")
    arguments = parser.parse_args()
    overrides = ["learning.sync=stages", "train.micro_batch=1"] * arguments.stages
    print("| Ranks | Precision | Weights, MiB | Peak, MiB | Of a tiny model, MiB | Times the weights | Target |")
    print("|---" * 7 + "|")
    missed = []
    for ranks, precision in itertools.product(arguments.ranks, arguments.precision):
        peak, weights = peak_and_weights(ranks, arguments.blocks, arguments.width, precision, *overrides)
        tiny_peak, _ = peak_and_weights(ranks, ranks if arguments.stages else 2, 8, precision, *overrides)
        multiple = (peak - tiny_peak) / weights
        cells = [
            ranks,
            precision,
            weights >> 20,
            peak >> 20,
            tiny_peak >> 20,
            f"{multiple:.2f}",
            TARGETS.get(ranks, ""),
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        if multiple > TARGETS.get(ranks, multiple):
            missed.append(f"on {ranks} ranks in {precision}")
    if missed:
        sys.exit(f"The target is missed {' and '.join(missed)}.")


if __name__ == "__main__":
    main()
