"""The time of a batch on two ranks under `learning.sync: stages`, against one process, `allreduce` and `fsdp`. Linux.

python -m benchmarks.stages_speed [--rounds 3] [--batches 6] [--blocks 8] [--width 128] [--steps 2]

Each is a whole run of a transformer, on batches of 16 micro-batches of 4 x 64 tokens, with one thread a rank. The runs
take turns, and a run's time is the median of its batches after the first two. What a rank sends is half of what crosses
the loopback interface, so run it on an idle machine. It fails if two stages are under 1.7 times as fast as one process.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.large_runs import WARM_UP, seconds_a_batch, transformer_command

TARGET = 1.7
MODES = {  # the ranks, and the overrides
    "one process": (1, ["learning.sync=allreduce"]),
    "stages": (2, ["learning.sync=stages"]),
    "allreduce": (2, ["learning.sync=allreduce"]),
    "fsdp, kept gathered": (2, ["learning.sync=fsdp", "learning.keep_gathered=true"]),
    "fsdp": (2, ["learning.sync=fsdp"]),
}
_BATCH = 64


def measure_run(mode: str, arguments: argparse.Namespace) -> tuple[float, float]:
    """Return the median time of a run's batches, and the bytes that a rank sends in one."""
    ranks, overrides = MODES[mode]
    overrides = [*overrides, f"inference.steps={arguments.steps}", "train.micro_batch=4", "data.test_share=0.01"]
    sizes = {"blocks": arguments.blocks, "width": arguments.width, "context": 64, "batches": arguments.batches}
    with tempfile.TemporaryDirectory() as name, Path(name, "log").open("w") as log:
        scratch = Path(name)
        process = subprocess.Popen(
            transformer_command(ranks, scratch, *overrides, batch=_BATCH, **sizes), stdout=log, stderr=log
        )
        metrics = scratch / "run/metrics.jsonl"
        sent_by = {}  # the number of batches done
        while process.poll() is None:
            done = metrics.read_bytes().count(b"\n") if metrics.exists() else 0
            if done not in sent_by:
                sent_by[done] = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            time.sleep(0.02)
        if process.returncode:
            sys.exit(f"The run failed:\n{Path(name, 'log').read_text()}")
        # The last batch is logged only after the evaluation.
        steady = [done for done in sent_by if WARM_UP <= done < arguments.batches]
        sent = (sent_by[steady[-1]] - sent_by[steady[0]]) / (steady[-1] - steady[0]) if len(steady) > 1 else 0
        return seconds_a_batch(scratch / "run", _BATCH), sent / ranks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"rounds": 3, "batches": 6, "blocks": 8, "width": 128, "steps": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only-stages", action="store_true", help="leave out allreduce and fsdp")
    arguments = parser.parse_args()
    runs: dict[str, list[tuple[float, float]]] = {
        mode: [] for mode in list(MODES)[: 2 if arguments.only_stages else None]
    }
    for _ in range(arguments.rounds):
        for mode in runs:
            runs[mode].append(measure_run(mode, arguments))

    print("| Sync | Milliseconds a batch | Times as fast as one process | MB that a rank sends |\n|---|---|---|---|")
    speeds = {}
    for mode, results in runs.items():
        times, sent = zip(*results, strict=True)
        ratios = [alone / time for time, (alone, _) in zip(times, runs["one process"], strict=True)]
        speeds[mode] = statistics.median(ratios)
        speed = f"{speeds[mode]:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {mode} | {1000 * statistics.median(times):,.0f} | {speed} | {statistics.median(sent) / 1e6:,.1f} |")
    if speeds["stages"] < TARGET:
        sys.exit(f"The target of {TARGET} is missed.")


if __name__ == "__main__":
    main()
