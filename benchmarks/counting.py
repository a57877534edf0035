"""What one rank's batch asks of a GPU, counted by running the real code on fake tensors, which cannot be read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from benchmarks.contenders.step import experiment_of
from benchmarks.workloads import Workload
from pcn_dist.data.loader import Batch
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.module.fsdp.casts import recast_in_backward

aten = torch.ops.aten
_ON_CUDA = {
    aten._scaled_dot_product_flash_attention_for_cpu: aten._scaled_dot_product_flash_attention,
    aten._scaled_dot_product_flash_attention_for_cpu_backward: aten._scaled_dot_product_flash_attention_backward,
}


@dataclass
class Counts:
    launches: int = 0
    flops: int = 0  # of the products
    memory_bytes: int = 0  # as if each kernel read and wrote all of its tensors
    collectives: int = 0
    sent_bytes: float = 0


def _launches(function: Any, args: Sequence[Any]) -> int:
    """A `_foreach_` call is one kernel only if each list has one type, and the lists' tensors are laid out alike."""
    if not function.__name__.startswith("_foreach_"):
        return 1
    lists = [values for values in args if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor)]
    has_one_type = all(len({(tensor.dtype, tensor.device) for tensor in tensors}) == 1 for tensors in lists)
    is_alike = all(len(set(map(_strides_that_matter, tensors))) == 1 for tensors in zip(*lists, strict=True))
    return 1 if has_one_type and is_alike else len(lists[0])


def _strides_that_matter(tensor: Tensor) -> tuple[int, ...]:
    return tuple(stride for side, stride in zip(tensor.shape, tensor.stride(), strict=True) if side != 1)


class Kernels(TorchDispatchMode):
    """Adds what each operation inside it asks of a GPU to `counts`."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        is_free = function.is_view or function.namespace == "prim" or "empty" in function.__name__
        if not is_free:
            tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, Tensor)]
            self.counts.launches += _launches(function, args)
            self.counts.memory_bytes += sum(tensor.nbytes for tensor in tensors)
        if formula := flop_registry.get(_ON_CUDA.get(function.overloadpacket, function.overloadpacket)):
            self.counts.flops += formula(*args, **(kwargs or {}), out_val=result)
        return result


class _FirstOfMany(Communicator):
    """Counts what a ring of ranks would send."""

    def __init__(self, size: int, counts: Counts) -> None:
        self.size, self.counts = size, counts

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        self._count(2 * tensor.nbytes)
        return lambda: None

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        whole = tensor.new_empty(sum(lengths), *tensor.shape[1:])
        self._count(whole.nbytes)
        return [whole]

    def gather_equal(self, tensor: Tensor) -> Tensor:
        self._count(self.size * tensor.nbytes)
        return tensor.new_empty(self.size, *tensor.shape)

    def sum_own_part(self, flat: Tensor, lengths: Sequence[int]) -> Tensor:
        self._count(flat.nbytes)
        return flat.new_empty(lengths[0])

    def share_own_part(self, flat: Tensor, lengths: Sequence[int]) -> None:
        self._count(flat.nbytes)

    def _count(self, size: int) -> None:
        self.counts.collectives += self.size > 1
        self.counts.sent_bytes += size * (1 - 1 / self.size)


def count_batch(
    workload: Workload, overrides: list[str], ranks: int, batch_size: int, *, recasts: bool = False
) -> Counts:
    """Count one batch. If it `recasts`, the backward pass narrows the weights again, as under `learning.sync: fsdp`."""
    counts = Counts()
    experiment = experiment_of(workload, overrides, _FirstOfMany(ranks, counts), torch.device("cpu"))
    network, device = experiment.network, "cuda"
    own = experiment.group.sizes(batch_size, experiment.config.train.micro_batch)[0]
    adapter = adapter_for(network)
    adapter.prepare_training()  # which needs real values
    if recasts:
        recast_in_backward(network.model)
    if adapter.wraps_model:
        device = "cpu"  # autograd wants a driver even for fake CUDA tensors, so these only deny being on the CPU
    with FakeTensorMode(), mock.patch.object(Tensor, "is_cpu", False, create=True):
        for module in network.modules():
            for name, weight in module.named_parameters(recurse=False):
                setattr(module, name, torch.nn.Parameter(torch.empty(weight.shape, device=device)))
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, torch.empty(buffer.shape, dtype=buffer.dtype, device=device))
        noisy = network.latents if network.starts_from_noise else []
        initial = {node: torch.empty(own, *network.shapes[node], device=device) for node in noisy}
        inputs = torch.empty(own, *workload.input_shape, dtype=torch.long if workload.tokens else None, device=device)
        labels = torch.empty(inputs.shape if workload.tokens else own, dtype=torch.long, device=device)
        engine = experiment.new_engine()
        with Kernels(counts):
            experiment.train_on(engine, Batch(0, batch_size, inputs, labels, initial), workload.learning_rate)
    return counts
