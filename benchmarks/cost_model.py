"""A projection to many GPUs, from the counted launches, FLOPs and bytes of the real code, run eagerly.

python -m benchmarks.cost_model [--launch MICROSECONDS] [--large]
"""

import argparse
import math
from dataclasses import dataclass
from itertools import product

from benchmarks.counting import Counts, count_batch
from benchmarks.large_model import GPUS_ON_NODE, RECIPE, LargeModel, Needs
from benchmarks.workloads import WORKLOADS, of_recipe

MODES = ("allreduce", "sharded")
CASES = [(1, 500), (8, 500), (8, 4_000), (64, 500), (64, 32_000)]  # GPUs, and the paper's global batch

# Each GPU gets one micro-batch.
MODELS = [of_recipe("cifar10-resnet18", 3, 128), of_recipe("text-gpt2", 1024, 8, tokens=50_257)]


@dataclass(frozen=True)
class Gpu:
    launch_seconds: float  # of the host, for each kernel
    flops: float = 200e12
    memory_bytes: float = 1.5e12
    sent_bytes: float = 25e9
    sent_bytes_within_node: float = 200e9  # only FSDP2's gathers and sums are taken to stay there
    hop_seconds: float = 10e-6  # a collective takes log2(ranks) hops

    def seconds(self, counts: Counts, ranks: int) -> float:
        """The host queues kernels while the device works, so the slower of the two sets the pace."""
        device = counts.flops / self.flops + counts.memory_bytes / self.memory_bytes
        wire = counts.sent_bytes / self.sent_bytes + counts.collectives * self.hop_seconds * math.log2(ranks)
        return max(counts.launches * self.launch_seconds, device + wire)

    def sharded_seconds(self, needs: Needs) -> float:
        """As `seconds`, for a batch of a model that is spread over the GPUs."""
        counts = needs.counts
        device = needs.micro_batches * (counts.flops / self.flops + counts.memory_bytes / self.memory_bytes)
        wire = needs.bytes_within_node / self.sent_bytes_within_node + needs.bytes_between_nodes / self.sent_bytes
        wire += needs.collectives * self.hop_seconds * math.log2(GPUS_ON_NODE)
        return max(needs.micro_batches * counts.launches * self.launch_seconds, device + wire)


def print_large_model(gpu: Gpu) -> None:
    print(f"| Rule for `{RECIPE}` | Sync | GPUs | GB on a GPU | GB sent | Projected, s |\n" + "|---" * 6 + "|")
    for rule in ("hebbian", "backprop"):
        model = LargeModel(rule)
        for gpus in (8, 64):
            by_sync = {
                "`fsdp`": model.needs(gpus),
                "`fsdp`, `keep_gathered`": model.needs(gpus, keeps_gathered=True),
                "`stages`": model.needs_of_stages(gpus),
            }
            for sync, needs in by_sync.items():
                sent = needs.bytes_within_node + needs.bytes_between_nodes
                numbers = f"{needs.memory_bytes / 1e9:.1f} | {sent / 1e9:,.0f} | {gpu.sharded_seconds(needs):.1f}"
                print(f"| `{rule}` | {sync} | {gpus} | {numbers} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--launch", type=float, default=10, help="the host's time for one kernel, in µs (10)")
    parser.add_argument("--large", action="store_true", help=f"project only {RECIPE}")
    arguments = parser.parse_args()
    gpu = Gpu(arguments.launch / 1e6)
    print(f"Assuming {gpu}\n")
    print_large_model(gpu)
    if arguments.large:
        return
    print("\n| Work | Launches | GFLOP | Projected, ms |\n|---|---|---|---|")
    for name in ("small", "large", "deep", "cifar10-vgg5"):
        counts = count_batch(WORKLOADS[name], ["train.precision=bf16"], 1, WORKLOADS[name].batch)
        print(f"| {name} | {counts.launches:,} | {counts.flops / 1e9:,.1f} | {1000 * gpu.seconds(counts, 1):.1f} |")
    print("\n| GPUs | Global batch | Sync | Launches | GFLOP a rank | MB sent | Projected, s |\n" + "|---" * 7 + "|")
    for ranks, batch in CASES:
        for mode in MODES if ranks > 1 else MODES[:1]:
            counts = count_batch(WORKLOADS["paper"], ["train.precision=bf16", f"learning.sync={mode}"], ranks, batch)
            cells = [ranks, f"{batch:,}", f"`{mode}`" * (ranks > 1), f"{counts.launches:,}"]
            cells += [
                f"{counts.flops / 1e9:,.0f}",
                f"{counts.sent_bytes / 1e6:,.0f}",
                f"{gpu.seconds(counts, ranks):.2f}",
            ]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print("\n| Model | GPUs | Global batch | Launches | MB sent | Projected, ms | Backprop, ms |\n" + "|---" * 7 + "|")
    for model, ranks in product(MODELS, (1, 8, 64)):
        ours, backprop = (
            count_batch(model, ["train.precision=bf16", *rule], ranks, model.batch * ranks)
            for rule in ([], ["learning.rule=backprop"])
        )
        numbers = [ranks, model.batch * ranks, ours.launches, ours.sent_bytes / 1e6]
        numbers += [1000 * gpu.seconds(counts, ranks) for counts in (ours, backprop)]
        print(f"| `{model.recipe}` | {' | '.join(f'{number:,.0f}' for number in numbers)} |", flush=True)


if __name__ == "__main__":
    main()
