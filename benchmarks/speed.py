"""pcn_dist against the literal algorithm, its own products, other libraries and itself on more ranks.

python -m benchmarks.speed [paper small large] [--rounds N] [--ranks N] [--no-peers] [--no-compile]

It uses the GPUs where there are any. Run it on an idle machine.
"""

import argparse
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from benchmarks.race import Contender, Record, race
from benchmarks.workloads import WORKLOADS
from pcn_dist.parallel.hardware import cpu_has_bf16

# Inference through ReLU gates is sensitive: rounding flips a gate, and the sample settles elsewhere.
_MOST_DIFFERENCE = {"fp32": 0.05, "bf16": 0.25}


@dataclass(frozen=True)
class Row:
    ours: Contender
    against: Contender
    target: float  # of their time over ours


def ours(precision: str, title: str = "", options: str = "", ranks: int = 1, module: str = "step") -> Contender:
    return Contender(precision + title, module, f"train.precision={precision} {options}", ranks)


def rows_of(workload: str, low: str, ranks: int) -> list[Row]:
    """`low` is bf16 where the device has it."""
    precision = "fp32" if workload == "small" else low
    eager, compiled = ours(precision), ours(precision, ", compiled", "train.compile=true")
    tracking = Row(
        ours(precision, ", job with tracking and W&B", "wandb.mode=offline", module="job"),
        ours(precision, ", job with neither", "wandb.mode=disabled train.track_energy=false", module="job"),
        1 / 1.05,
    )
    if WORKLOADS[workload].kind == "discriminative":
        pcx, target = Contender("PCX, jitted", "peer_pcx", peer="pcx"), {"small": 2.5, "large": 4}[workload]
        return [Row(eager, pcx, target), Row(compiled, pcx, target), tracking]
    literal = Contender("literal loop, fp32", "literal")
    rivals = {Contender("pcn-torch", "peer_pcn_torch", peer="pcn-torch"): 10.0}
    if low == "bf16":
        rivals[literal] = 8
        rivals[Contender("literal loop, bf16 autocast", "literal", "autocast")] = 4
        rivals[Contender("its products, bare", "products", "train.precision=bf16")] = 1 / 1.25
    rows = [Row(contender, rival, target) for rival, target in rivals.items() for contender in (eager, compiled)]
    sharded, allreduce = (
        ours(low, f", {ranks} ranks of one thread, {sync}", f"learning.sync={sync} train.threads=1", ranks)
        for sync in ("sharded", "allreduce")
    )
    alone = ours(low, ", 1 rank of one thread", "train.threads=1")
    scaling = [Row(sharded, alone, 0.9 * ranks), Row(sharded, allreduce, 5)] if ranks > 1 else []
    return [*rows, Row(ours("fp32"), literal, 3), *scaling, tracking]


def report(workload: str, row: Row, records: dict[Contender, Record]) -> bool:
    """Prints the row. Returns whether both sides computed the same thing."""
    mine, theirs = records[row.ours], records[row.against]
    difference = None
    if mine.weights is not None and theirs.weights is not None:
        # A job draws weights of its own, so it is compared whole. The others are compared by their update.
        start = 0 if row.ours.module == "job" else np.concatenate([w.ravel() for w in WORKLOADS[workload].arrays()[3]])
        difference = np.linalg.norm(mine.weights - theirs.weights) / np.linalg.norm(theirs.weights - start)
    ratios = [their / my for my, their in zip(mine.seconds, theirs.seconds, strict=True)]
    ratio = statistics.median(ratios)
    cells = [
        f"{workload}, {row.ours.title}",
        row.against.title,
        *(f"{statistics.median(record.seconds):.3g}" for record in (mine, theirs)),
        f"**{ratio:.2f}** ({min(ratios):.2f} to {max(ratios):.2f})",
        f"{row.target:.3g}, {'met' if ratio >= row.target else 'missed'}",
        "" if difference is None else f"{difference:.1%}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return difference is None or difference <= _MOST_DIFFERENCE[row.ours.title[:4]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--rounds", type=int, default=3, help="timings of each contender (3)")
    parser.add_argument("--ranks", type=int, help="for the rows on several ranks (the GPUs, or else 2)")
    parser.add_argument("--no-peers", action="store_true", help="leave out the other libraries")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--peer-folder", type=Path, help="keep the peers' environments here, for the next time")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    gpus = torch.cuda.device_count()
    has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False) if gpus else cpu_has_bf16()
    device = torch.cuda.get_device_name() if gpus else f"CPU, {torch.get_num_threads()} threads"
    print(f"{device}, torch {torch.__version__}")
    if not has_bf16:
        print("This device has no bf16 instructions, so every row is in fp32.")
    print(
        "\n| Work | Against | Ours, s | Theirs, s | Theirs / ours | Target | Results differ by |\n" + "|---" * 7 + "|"
    )
    agreements = []
    with tempfile.TemporaryDirectory() as scratch:
        for workload in arguments.workloads or ["paper", "small", "large"]:
            rows = rows_of(workload, "bf16" if has_bf16 else "fp32", arguments.ranks or gpus or 2)
            rows = [row for row in rows if not (arguments.no_peers and row.against.peer)]
            rows = [row for row in rows if not (arguments.no_compile and "compile" in row.ours.options)]
            contenders = list(dict.fromkeys(side for row in rows for side in (row.ours, row.against)))
            records = race(
                workload, contenders, arguments.rounds, Path(scratch), arguments.peer_folder or Path(scratch)
            )
            agreements += [report(workload, row, records) for row in rows]
    if not all(agreements):
        sys.exit("Some contenders did not compute the same thing.")


if __name__ == "__main__":
    main()
