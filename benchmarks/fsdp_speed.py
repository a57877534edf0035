"""The time of a batch on two ranks under `learning.sync: fsdp`, against that under `allreduce`.

python -m benchmarks.fsdp_speed [--rounds 3] [--batches 8] [--width 256]

Each is a whole run of a transformer of four blocks, on batches of 16 x 128 tokens. The runs take turns, and a run's
time is the median of its batches after the first two. It fails if the median ratio is above 1.3 with the weights kept
gathered.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.large_runs import seconds_a_batch, transformer_command

TARGET = 1.3
MODES = {
    "allreduce": ["learning.sync=allreduce"],
    "fsdp, kept gathered": ["learning.sync=fsdp", "learning.keep_gathered=true"],
    "fsdp": ["learning.sync=fsdp"],
}
_BATCH = 16


def time_run(overrides: list[str], width: int, batches: int) -> float:
    """Return the median time of a run's batches."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sizes = {"blocks": 4, "width": width, "context": 128, "batch": _BATCH, "batches": batches}
        result = subprocess.run(transformer_command(2, scratch, *overrides, **sizes), capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"The run failed:\n{result.stderr}")
        return seconds_a_batch(scratch / "run", _BATCH)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--batches", type=int, default=8)
    parser.add_argument("--width", type=int, default=256)
    arguments = parser.parse_args()
    seconds: dict[str, list[float]] = {mode: [] for mode in MODES}
    for _ in range(arguments.rounds):
        for mode, overrides in MODES.items():
            seconds[mode].append(time_run(overrides, arguments.width, arguments.batches))

    print("| Sync | Milliseconds a batch | Against `allreduce` |\n|---|---|---|")
    medians = {}
    for mode, times in seconds.items():
        ratios = [time / baseline for time, baseline in zip(times, seconds["allreduce"], strict=True)]
        medians[mode] = statistics.median(ratios)
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"| {mode} | {1000 * statistics.median(times):,.0f} | {medians[mode]:.2f} ({spread}) |")
    if medians["fsdp, kept gathered"] > TARGET:
        sys.exit(f"The target of {TARGET} is missed.")


if __name__ == "__main__":
    main()
