"""Applies FSDP2 to a model, and steers when it gathers the weights and when it sums their gradients.

torch's FSDP is slow to import, so this module is imported only for a run that uses it.
"""

import contextlib
import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor

from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.inference.recurrent import never_flatten
from pcn_dist.module.fsdp.casts import recast_in_backward
from pcn_dist.module.fsdp.checked import checking_collectives


class Sharding:
    """Shards a model in place. Its weights must be on the meta device, and are left without values.

    Args:
        model: The model to shard.
        units: The names of the modules that are gathered on their own, inner ones first.
        mesh: The ranks, as [shards] or as [replicas, shards].
        device: Where this rank's shards are kept.
        config: The `learning` keys.

    Attributes:
        weights: The sharded parameters, by name. While a unit is gathered, the model itself shows other tensors.
        replicas: How many ranks hold each shard.
        has_more_passes: Whether the batch has more backward passes to come. Some of the summing may then be put off.
        order_checksum: A checksum of the units that this rank has run so far, in order. All ranks must have the same.
    """

    def __init__(
        self, model: nn.Module, units: Sequence[str], mesh: DeviceMesh, device: torch.device, config: LearningConfig
    ) -> None:
        self.replicas = mesh.size(0) if mesh.ndim == 2 else 1
        self.has_more_passes = False
        self._used: set[Tensor] = set()
        self.order_checksum = 0
        self._mesh = mesh
        self._keeps_gathered = config.keep_gathered
        self._can_defer_sums = config.wire == "fp32"  # a deferred sum is added up in the type that it is sent in
        self._factor: Scalar | None = None
        self._has_samples = True
        self._reached: set[str] = set()
        self._hooked_weights: dict[str, Tensor] = {}  # the gathered ones, by name

        # The weights are gathered in their own type, and autocast narrows them just as it does in one process.
        policy = MixedPrecisionPolicy(reduce_dtype=torch.bfloat16 if config.wire == "bf16" else None)
        self._units: list[FSDPModule] = []
        unassigned = dict(model.named_parameters())
        for name in [*units, ""]:  # the root comes last, and takes the weights that are left
            module = model.get_submodule(name)
            prefix = f"{name}." if name else ""
            weight_names = [key for key in unassigned if key.startswith(prefix)]
            learned_names = [key for key in weight_names if unassigned[key].requires_grad]
            for key in weight_names:
                del unassigned[key]
            fully_shard(module, mesh=mesh, mp_policy=policy)
            module.register_forward_pre_hook(partial(self._note_gathered, model, name, learned_names))
            self._units.append(cast(FSDPModule, module))
        self._root = self._units[-1]
        self._configure()
        never_flatten(model)
        if not self._keeps_gathered:  # which spends memory to save time
            recast_in_backward(model)
        # FSDP2 warns that a write to such a view would lose its hook. The engine never writes to the model's output.
        warnings.filterwarnings("ignore", rf"FSDP2-wrapped module \({type(model).__name__}\) returned a view")
        _allocate_shards(model, device)
        self.weights = dict(model.named_parameters())

    @contextlib.contextmanager
    def summing_gradients(self, factor: Scalar | None, *, has_samples: bool) -> Iterator[None]:
        """Within this, a backward pass adds its gradients, summed over the ranks, to each shard's `.grad`.

        Args:
            factor: Multiplies this rank's gradients before they are summed.
            has_samples: False if this rank has no samples left, and is to add zeros to the sum.
        """
        self._factor = factor
        self._has_samples = has_samples
        may_defer = self._can_defer_sums and self.has_more_passes
        self._root.set_requires_gradient_sync(not (may_defer and self._keeps_gathered))
        if may_defer and self.replicas > 1:
            self._root.set_requires_all_reduce(False)  # between the nodes, once a batch is enough
        try:
            yield
        finally:
            self._root.set_requires_gradient_sync(False)
        if not self._sends_zeros_for_unused:
            self._note_event(" ".join(sorted(self._reached)))
        self._reached.clear()

    def take_gradients(self, weights: Sequence[Tensor]) -> list[Tensor | None]:
        """Return this rank's shard of each weight's gradient, and clear the gradients."""
        gradients = [None if weight.grad is None else self.shard_of(weight.grad) for weight in weights]
        for weight in weights:
            weight.grad = None
        self.take_used()
        return gradients

    def take_used(self) -> set[Tensor]:
        """Return the weights to which this rank's samples have given a gradient since the last call."""
        used = self._used
        self._used = set()
        return used

    @contextlib.contextmanager
    def guarded_by(self, check: Callable[[], None]) -> Iterator[None]:
        """Within this, FSDP2 calls `check` before each collective. If anything raises, call `abandon_pass` next."""
        checksum_before = self.order_checksum
        try:
            with checking_collectives(self._units, check):
                yield
        finally:
            self.order_checksum = checksum_before  # a rank that fails has not come as far as the others

    def abandon_pass(self) -> None:
        """Forget a pass that all ranks have given up after the same collective, so that training can go on."""
        if hasattr(self._root, "reset_iter_state"):
            self._root.reset_iter_state()
        self.free_gathered()
        for weight in (*self.weights.values(), *self._hooked_weights.values()):
            weight.grad = None
        self._used = set()
        self._reached.clear()

    def free_gathered(self) -> None:
        """Free all gathered weights. Once the shards have changed, passes would else see the old values."""
        for unit in self._units:
            unit.reshard()

    def shard_of(self, tensor: Tensor) -> Tensor:
        """Return this rank's shard of a sharded tensor, which shares its memory. Any other is returned whole."""
        with torch.no_grad():
            return (tensor.to_local() if isinstance(tensor, DTensor) else tensor).detach()

    def _own_rows(self, whole: Tensor) -> Tensor:
        """Return the rows of a whole tensor that would be this rank's shard."""
        shard_axis = self._mesh.ndim - 1
        rows_per_rank = math.ceil(len(whole) / self._mesh.size(shard_axis))
        first = rows_per_rank * self._mesh.get_local_rank(shard_axis)
        return whole[first : first + rows_per_rank]

    def fill(self, target: Tensor, values: Tensor) -> None:
        """Copy this rank's part of `values` into `target`. Either may be sharded or whole."""
        if isinstance(target, DTensor) and not isinstance(values, DTensor):
            values = self._own_rows(values)
        self.shard_of(target).copy_(self.shard_of(values))

    def sharded_like(self, weight: Tensor, shard: Tensor) -> Tensor:
        """Return the sharded tensor, of a weight's shape, of which this rank holds `shard`. It shares that memory."""
        assert isinstance(weight, DTensor)
        return DTensor.from_local(
            shard, self._mesh, weight.placements, run_check=False, shape=weight.shape, stride=weight.stride()
        )

    def _configure(self) -> None:
        """Set how FSDP2 sums the gradients, and when it frees the gathered weights."""
        for unit in self._units:
            # A sum, since shards of a batch may be uneven. Not every backend can average, either.
            unit.set_gradient_divide_factor(1.0)
            unit.set_force_sum_reduction_for_comms(True)
        self._root.set_requires_gradient_sync(False)  # the backward passes of inference have nothing to sum
        if self._keeps_gathered:
            self._root.set_reshard_after_forward(False)
            self._root.set_reshard_after_backward(False)
        # The ranks may use different weights of a unit, such as experts. An older torch needs them to use the same.
        self._sends_zeros_for_unused = hasattr(self._root, "set_reduce_scatter_unused_params")
        if self._sends_zeros_for_unused:
            self._root.set_reduce_scatter_unused_params(True)

    def _note_gathered(self, model: nn.Module, unit: str, weight_names: Sequence[str], *_: Any) -> None:
        """Hook the gradients of a unit's gathered weights, which exist only from its first pass on."""
        self._note_event(unit)
        if not weight_names or self._hooked_weights.get(weight_names[0]) is model.get_parameter(weight_names[0]):
            return
        for name in weight_names:
            self._hooked_weights[name] = model.get_parameter(name)
            self._hooked_weights[name].register_hook(partial(self._before_summing, name))

    def _before_summing(self, name: str, gradient: Tensor | None) -> Tensor | None:
        """Note that a weight got a gradient, and return what this rank adds to the sum over the ranks."""
        if gradient is None:
            return None
        self._reached.add(name)
        if not self._has_samples:
            return torch.zeros_like(gradient)
        self._used.add(self.weights[name])
        return gradient if self._factor is None else gradient * self._factor

    def _note_event(self, event: str) -> None:
        """Fold an event, such as the gathering of a unit, into `order_checksum`."""
        self.order_checksum = zlib.crc32(f"{event};".encode(), self.order_checksum)


def _allocate_shards(model: nn.Module, device: torch.device) -> None:
    """Give the shards memory on the device. The buffers move there too, and keep any values that they have."""
    buffers = dict(model.named_buffers(remove_duplicate=False))
    model.to_empty(device=device)
    on_device = {}
    for buffer in buffers.values():
        if buffer.is_meta:  # it was computed from a weight, and gets its values when the weights do
            on_device[buffer] = torch.empty_like(buffer, device=device)
        else:
            on_device[buffer] = buffer.to(device)
    for name, buffer in buffers.items():
        owner, _, attribute = name.rpartition(".")
        setattr(model.get_submodule(owner), attribute, on_device[buffer])
