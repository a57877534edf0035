"""FLOPs and bytes of a paper batch under each `learning.sync`: a prediction for two ranks, and a projection.

python -m benchmarks.cost_model SECONDS

SECONDS is a paper batch on one rank of one thread, from benchmarks.speed. The wire is measured here.
"""

import argparse
import math
import statistics
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.race import Contender, race
from benchmarks.workloads import WORKLOADS

PAPER = WORKLOADS["paper"]
SHAPES = [weight.shape for weight in PAPER.arrays()[3]]
WEIGHTS = sum(rows * width for rows, width in SHAPES)
MODES = ("allreduce", "sharded")


@dataclass(frozen=True)
class Machine:
    flops: float  # a second, on one rank
    bytes: float  # sent a second, by one rank
    hop_seconds: float = 0  # a collective takes log2(ranks) hops
    step_seconds: float = 0  # the least that a step's kernels take


ASSUMED_GPU = Machine(flops=200e12, bytes=25e9, hop_seconds=10e-6, step_seconds=150e-6)


def cost(mode: str, ranks: int, batch: int) -> tuple[float, float, int]:
    """One rank's FLOPs, the bytes that it sends, and the collectives."""
    inference, steps, others = 4 * batch * WEIGHTS * PAPER.inference_steps, PAPER.learning_steps, 1 - 1 / ranks
    if mode == "allreduce" and ranks > 1:
        return (inference + 4 * batch * WEIGHTS * steps) / ranks, 8 * WEIGHTS * steps * others, steps
    learning = sum(2 * batch * rows * min(batch, 2 * width) * steps for rows, width in SHAPES)
    gathered = batch * (sum(PAPER.widths[1:]) + sum(rows for rows, _ in SHAPES)) + WEIGHTS
    return (inference + learning) / ranks, 4 * gathered * others, 2


def seconds(machine: Machine, mode: str, ranks: int, batch: int) -> float:
    flops, sent, collectives = cost(mode, ranks, batch)
    computing = max(flops / machine.flops, machine.step_seconds * (PAPER.inference_steps + PAPER.learning_steps))
    return computing + sent / machine.bytes + collectives * machine.hop_seconds * math.log2(ranks)


def measured_bytes_a_second() -> float:
    wire = Contender("one all-reduce", "wire", ranks=2)
    with tempfile.TemporaryDirectory() as scratch:
        record = race("large", [wire], 9, Path(scratch), Path(scratch))[wire]
    return sum(weight.nbytes for weight in WORKLOADS["large"].arrays()[3]) / statistics.median(record.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seconds", type=float)
    alone = parser.parse_args().seconds
    here = Machine(cost("sharded", 1, PAPER.batch)[0] / alone, measured_bytes_a_second())
    print(f"Here: {here.flops / 1e9:.0f} GFLOP/s and {here.bytes / 1e9:.2f} GB/s a rank. Predicted for 2 ranks:")
    for mode in MODES:
        flops, sent, _ = cost(mode, 2, PAPER.batch)
        print(f"  {mode}: {flops / 1e9:,.0f} GFLOP, {sent / 1e6:,.0f} MB, {seconds(here, mode, 2, PAPER.batch):.1f} s")
    print(f"\nProjection, on {ASSUMED_GPU}:\n\n| GPUs | Batch | allreduce, s | sharded, s |\n|---|---|---|---|")
    for ranks, batch in [(1, PAPER.batch), *((n, PAPER.batch * size) for n in (8, 64, 512) for size in (1, n))]:
        times = " | ".join(f"{seconds(ASSUMED_GPU, mode, ranks, batch):.2f}" for mode in MODES)
        print(f"| {ranks} | {batch:,} | {times} |")


if __name__ == "__main__":
    main()
