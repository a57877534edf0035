"""pcn_dist against other libraries, the literal algorithm, backprop and itself.

python -m benchmarks.speed [WORKLOAD ...] [--against WORD] [--rounds N] [--ranks N] [--no-peers] [--no-compile]

`benchmarks.settling` times inference against JAX, and `benchmarks.loss_memory` gives the loss's peak memory.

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
from pcn_dist.distributed.hardware import cpu_has_bf16

# Inference through ReLU gates is sensitive: rounding flips a gate, and the sample settles elsewhere.
_MOST_DIFFERENCE = {"fp32": 0.05, "bf16": 0.25}
# The most that two steps of the loss should cost, and three, in steps of backprop.
_COST_OF_THE_LOSS = {"shakespeare-gpt-local": (1.7, 2.3), "encoder": (1.7, 2.5), "resnet18": (1.6, 2.2)}
_PCX = Contender("PCX, jitted", "peer_pcx", peer="pcx")


@dataclass(frozen=True)
class Row:
    ours: Contender
    against: Contender
    target: float | None = None  # of their time over ours
    is_cost: bool = False  # then both the ratio and its target are ours over theirs
    work: int = 1  # how many of their batches one of ours is


def ours(precision: str, title: str = "", options: str = "", ranks: int = 1, module: str = "step") -> Contender:
    return Contender(precision + title, module, f"train.precision={precision} {options}", ranks)


def rows_of(workload: str, low: str, ranks: int) -> list[Row]:
    """`low` is bf16 where the device has it."""
    precision = low if workload in ("paper", "large", "toy") else "fp32"
    eager, compiled = ours(precision), ours(precision, ", compiled", "train.compile=true")
    alone = ours(precision, ", 1 rank of one thread", "train.threads=1")
    sharded, allreduce = (
        ours(precision, f", {ranks} ranks of one thread, {sync}", f"learning.sync={sync} train.threads=1", ranks)
        for sync in ("sharded", "allreduce")
    )
    if workload == "small":
        job = ours(precision, ", job with tracking and W&B", "wandb.mode=offline", module="job")
        return [Row(compiled, _PCX, 2.2), Row(eager, _PCX), Row(job, eager, 0.9)]
    if workload == "large":
        return [Row(compiled, _PCX, 4), Row(eager, _PCX)]
    if workload == "deep":
        jax = Contender("plain JAX, scanned and jitted", "plain_jax", peer="pcx")
        return [Row(compiled, jax, 1.1), Row(eager, jax)]
    if workload == "cifar10-vgg5":
        return [Row(eager, _PCX)]
    if workload == "cifar10-resnet":
        return [Row(allreduce, alone, 0.85 * ranks)]
    backprop = Contender("plain backprop, eager", "own_model", "backprop")
    if workload == "shakespeare-gpt":
        return [
            Row(ours(precision, ", Trainer, descent on the errors", module="own_model"), backprop, 3.3, is_cost=True)
        ]
    if workload in _COST_OF_THE_LOSS:
        loss = ours(precision, ", the loss, two steps", "loss two", module="own_model")
        three = ours(precision, ", the loss, three steps", "loss", module="own_model")
        held = ours(precision, ", the loss, held gates", "loss two held", module="own_model")
        trainer = ours(precision, ", Trainer", "inversion two", module="own_model")
        job = ours(precision, ", command line", "inference.steps=2 wandb.mode=disabled", module="job")
        rows = [
            Row(loss, backprop, _COST_OF_THE_LOSS[workload][0], is_cost=True),
            Row(three, backprop, _COST_OF_THE_LOSS[workload][1], is_cost=True),
            Row(trainer, loss, 1.1, is_cost=True),
            Row(job, loss, 1.1, is_cost=True),
        ]
        if workload == "shakespeare-gpt-local":
            each = ours(precision, f", {ranks} ranks of one thread, a batch each", "each train.threads=1", ranks)
            rows += [Row(allreduce, alone, 0.85 * ranks), Row(each, alone, 0.9 * ranks, work=ranks)]
        else:  # the other two have ReLUs
            rows.append(Row(held, loss, 1.1, is_cost=True))
        return rows
    return [
        Row(eager, Contender("literal loop, fp32", "literal"), 6.5),
        Row(eager, Contender("its products, bare", "products", f"train.precision={precision}")),
        Row(eager, Contender("pcn-torch", "peer_pcn_torch", peer="pcn-torch")),
        *[Row(sharded, alone)] * (ranks > 1),
    ]


def report(workload: str, row: Row, records: dict[Contender, Record]) -> bool:
    """Prints the row. Returns whether both sides computed the same thing."""
    mine, theirs = records[row.ours], records[row.against]
    difference = None
    if mine.update is not None and theirs.update is not None and row.work == 1:
        difference = np.linalg.norm(mine.update - theirs.update) / np.linalg.norm(theirs.update)
    pairs = zip(mine.seconds, theirs.seconds, strict=True)
    ratios = [my / their if row.is_cost else row.work * their / my for my, their in pairs]
    ratio = statistics.median(ratios)
    cells = [
        f"{workload}, {row.ours.title}",
        row.against.title,
        *(f"{1000 * statistics.median(record.seconds):,.4g}" for record in (mine, theirs)),
        f"**{ratio:.2f}** times as {'long' if row.is_cost else 'fast'} ({min(ratios):.2f} to {max(ratios):.2f})",
        "" if row.target is None else f"{row.target:g}",
        "" if difference is None else f"{difference:.1%}",
        f"{mine.warm_up:.0f}" if "compile" in row.ours.options else "",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return difference is None or difference <= _MOST_DIFFERENCE[row.ours.title[:4]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--against", nargs="+", default=[""], help="only the rows whose rival has one of these words")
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
    print("\n| Work | Against | Ours, ms | Theirs, ms | Ours is | Target | Updates differ by | Compiling, s |")
    print("|---" * 8 + "|")
    agreements = []
    with tempfile.TemporaryDirectory() as scratch:
        for workload in arguments.workloads or [name for name in WORKLOADS if name not in ("toy", "shakespeare-gpt")]:
            rows = rows_of(workload, "bf16" if has_bf16 else "fp32", arguments.ranks or gpus or 2)
            rows = [row for row in rows if any(word in row.against.title for word in arguments.against)]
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
