"""What one GPU must hold, compute and send to train `text-1b` under `fsdp` or `stages`, for `cost_model`.

A micro-batch is counted on fake tensors with two blocks and with three, and is extended to the recipe's depth. What
FSDP2 holds and sends is worked out from the weights' sizes. They are gathered in fp32, and a 16-bit copy of one lives
only for its product, so each backward pass makes it again. Under `stages` the figures are those of the stage that needs
most, and its turns include those that it spends waiting.
"""

import math
import weakref
from dataclasses import astuple
from typing import Any, NamedTuple

import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.counting import Counts, count_batch
from benchmarks.workloads import of_recipe
from pcn_dist.module.stages.pipeline import bubble, group_sizes
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.zoo import GPT

RECIPE = "text-1b"
GPUS_ON_NODE = 8
_TOKENS = 50_257
_STATE_COPIES = 3  # the weights and AdamW's two moments
_BLOCKS_IN_FLIGHT = 4  # the one that runs, the next as it is gathered, a gradient, and its copy on the way out


class Needs(NamedTuple):
    """Of one GPU, for one batch."""

    micro_batches: float
    counts: Counts  # of one micro-batch
    memory_bytes: float
    bytes_within_node: float
    bytes_between_nodes: float
    collectives: int


class _PeakBytes(TorchDispatchMode):
    """Finds the most bytes that fake tensors hold at once."""

    def __init__(self) -> None:
        super().__init__()
        self.held: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        for storage in [leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, FakeTensor)]:
            if id(storage) not in self.held:
                self.held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.held.pop, id(storage))
                self.peak = max(self.peak, sum(self.held.values()))
        return result


class LargeModel:
    """The recipe under one learning rule."""

    def __init__(self, rule: str) -> None:
        self._config = config_for_training(RECIPE, ["data.source=digits"])
        self._rule = rule
        self._blocks = self._config.model.args["blocks"]
        self._block_bytes = self._weight_bytes(1) - self._weight_bytes(0)
        self.weight_bytes = self._weight_bytes(self._blocks)
        self._shallow, self._deeper = self._count(2), self._count(3)
        *counts, self._activation_bytes = self._at_depth(self._blocks)
        self._counts = Counts(*counts)
        self._passes = 1 if rule == "backprop" else self._config.inference.steps

    def needs(self, gpus: int, *, keeps_gathered: bool = False) -> Needs:
        """Return the needs under `fsdp` on so many GPUs, with a copy of the weights on each node."""
        train = self._config.train
        assert train.micro_batch is not None
        micro_batches = train.batch_size // (gpus * train.micro_batch)
        root_bytes = self.weight_bytes - self._blocks * self._block_bytes
        shard_bytes = self.weight_bytes / GPUS_ON_NODE
        gathered_bytes = 3 * root_bytes + _BLOCKS_IN_FLIGHT * self._block_bytes  # the root stays through a pass
        memory = (_STATE_COPIES + 1) * shard_bytes + gathered_bytes + self._activation_bytes

        # Each forward pass gathers everything, each backward pass gathers the blocks again, and the last one sums.
        moved_bytes = micro_batches * (self._passes * (2 * self.weight_bytes - root_bytes) + self.weight_bytes)
        collectives = micro_batches * (self._passes * (2 * self._blocks + 1) + self._blocks + 1)
        if keeps_gathered:  # the whole weights, their 16-bit copies and their gradients stay through the batch
            memory = (_STATE_COPIES + 1) * shard_bytes + 2.5 * self.weight_bytes + self._activation_bytes
            moved_bytes = 2 * self.weight_bytes
            collectives = 2 * (self._blocks + 1)
        return Needs(
            micro_batches,
            self._counts,
            memory,
            bytes_within_node=moved_bytes * (1 - 1 / GPUS_ON_NODE),
            bytes_between_nodes=2 * shard_bytes * (1 - GPUS_ON_NODE / gpus),
            collectives=collectives,
        )

    def needs_of_stages(self, gpus: int, stages: int = GPUS_ON_NODE) -> Needs:
        """Return the needs under `stages` on so many GPUs, with a pipeline on each node."""
        train = self._config.train
        assert train.micro_batch is not None
        replicas = gpus // stages
        micro_batches = train.batch_size // (replicas * train.micro_batch)
        block = [high - low for low, high in zip(self._shallow, self._deeper, strict=True)]
        embedding_bytes = head_bytes = self._weight_bytes(0) / 2
        # The head's work is as that of so many blocks. The last stage has it, and the others share the blocks left.
        head = head_bytes / self._block_bytes
        options = [(on_last, math.ceil((self._blocks - on_last) / (stages - 1))) for on_last in range(1, self._blocks)]
        on_last, on_others = min(options, key=lambda option: max(option[0] + head, option[1]))
        turn = max(on_last + head, on_others)

        # The first stage has a micro-batch in flight for each stage, and a whole group's signals and buffers.
        edge_bytes = 4 * train.micro_batch * self._config.data.context * self._config.model.args["width"]
        group = max(group_sizes(micro_batches, stages))
        stage_bytes = on_others * self._block_bytes + embedding_bytes
        waiting_bytes = group * edge_bytes * (2 + on_others * (self._rule != "backprop"))
        block_activations = block[-1] + self._block_bytes / 2  # with the weights' 16-bit copies
        memory = (_STATE_COPIES + 1) * stage_bytes + stages * on_others * block_activations + waiting_bytes
        sends = micro_batches * self._passes * min(stages - 1, 2)
        return Needs(
            micro_batches / (1 - bubble(micro_batches, stages)),
            Counts(*(turn * count for count in block[:-1])),
            memory,
            bytes_within_node=sends * edge_bytes,
            bytes_between_nodes=2 * stage_bytes * (1 - 1 / replicas),
            collectives=sends,
        )

    def _at_depth(self, blocks: int) -> list[Any]:
        return [low + (high - low) * (blocks - 2) for low, high in zip(self._shallow, self._deeper, strict=True)]

    def _weight_bytes(self, blocks: int) -> int:
        with torch.device("meta"):
            model = GPT(_TOKENS, self._config.data.context, **self._config.model.args | {"blocks": blocks})
        return sum(weight.nbytes for weight in model.parameters())

    def _count(self, blocks: int) -> tuple[Any, ...]:
        """Return the fields of one micro-batch's `Counts` at this depth, and then the peak bytes of its activations."""
        samples = self._config.train.micro_batch
        assert samples is not None
        workload = of_recipe(RECIPE, self._config.data.context, samples, tokens=_TOKENS)
        overrides = ["train.precision=bf16", f"learning.rule={self._rule}", f"model.args.blocks={blocks}"]
        with _PeakBytes() as memory:
            counts = count_batch(workload, overrides, 1, samples, recasts=True)
        return (*astuple(counts), memory.peak - _STATE_COPIES * self._weight_bytes(blocks))
