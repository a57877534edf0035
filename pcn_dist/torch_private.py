"""Every private name of torch that pcn_dist uses, because torch has no public one for it.

A later torch may drop any of these. Each then falls back to slower public code or, where there is none, raises an
error that names what is missing.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import RunError


def _find(module: str, path: str) -> Any:
    """Return the attribute at the dotted `path` of `module`, or None if this torch lacks it."""
    try:
        found: Any = importlib.import_module(module)
    except ImportError:
        return None
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def _require(module: str, path: str, purpose: str) -> Any:
    """Return the attribute at the dotted `path` of `module`, which `purpose` cannot do without."""
    found = _find(module, path)
    if found is None:
        raise RunError(f"torch {torch.__version__} lacks {module}.{path}, which {purpose} needs. Use torch 2.14.")
    return found


# One kernel for a list of tensors. All take an empty list too.


def foreach_copy_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target."""
    if not hasattr(torch, "_foreach_copy_"):
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)
        return
    # One pair of another device, type or layout would make CUDA launch a kernel for every pair. Batch norm's counts are
    # integers, and an optimizer keeps its own on the CPU.
    groups: dict[tuple[Any, ...], tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        kind = (target.device, source.device, target.dtype, source.dtype, target.stride() == source.stride())
        group_targets, group_sources = groups.setdefault(kind, ([], []))
        group_targets.append(target)
        group_sources.append(source)
    for group_targets, group_sources in groups.values():
        torch._foreach_copy_(group_targets, group_sources)


def foreach_mul(tensors: Sequence[Tensor], factor: Tensor | float) -> list[Tensor]:
    """Return each tensor times one factor."""
    if tensors and hasattr(torch, "_foreach_mul"):
        return list(torch._foreach_mul(list(tensors), factor))
    return [tensor * factor for tensor in tensors]


def foreach_mul_(tensors: Sequence[Tensor], factor: Tensor | float) -> None:
    """Multiply each tensor by one factor, in place."""
    if tensors and hasattr(torch, "_foreach_mul_"):
        torch._foreach_mul_(list(tensors), factor)
        return
    for tensor in tensors:
        tensor.mul_(factor)


def foreach_div(tensors: Sequence[Tensor], divisor: float) -> list[Tensor]:
    """Return each tensor over one divisor."""
    if tensors and hasattr(torch, "_foreach_div"):
        return list(torch._foreach_div(list(tensors), divisor))
    return [tensor / divisor for tensor in tensors]


def foreach_norm(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return each tensor's Euclidean norm."""
    if tensors and hasattr(torch, "_foreach_norm"):
        return list(torch._foreach_norm(list(tensors)))
    return [torch.linalg.vector_norm(tensor) for tensor in tensors]


# Nested outputs, such as the tuples and dataclasses of Hugging Face's models.


def tree_flatten(tree: Any) -> tuple[list[Any], Any]:
    """Return the leaves of nested containers, and the structure that `tree_unflatten` takes."""
    return _require("torch.utils._pytree", "tree_flatten", "reading a module's output")(tree)


def tree_unflatten(leaves: Sequence[Any], structure: Any) -> Any:
    """Put leaves back into the containers that `tree_flatten` took them from."""
    return _require("torch.utils._pytree", "tree_unflatten", "rebuilding a module's output")(leaves, structure)


# Modules.

_PUBLIC_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_PUBLIC_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)

# For `isinstance`. The private base classes also cover other libraries' subclasses.
BATCH_NORMS: Any = _find("torch.nn.modules.batchnorm", "_BatchNorm") or _PUBLIC_BATCH_NORMS
DROPOUTS: Any = _find("torch.nn.modules.dropout", "_DropoutNd") or _PUBLIC_DROPOUTS

# Where a module keeps these, among its `vars`.
BUFFERS_ATTRIBUTE = "_buffers"
PARAMETERS_ATTRIBUTE = "_parameters"


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether a hook runs before or after a module's `forward`. True if torch cannot tell."""
    return bool(getattr(module, "_forward_hooks", True) or getattr(module, "_forward_pre_hooks", True))


def has_global_forward_hooks() -> bool:
    """Whether a hook runs before or after every module's `forward`. True if torch cannot tell."""
    names = ("_global_forward_hooks", "_global_forward_pre_hooks")
    return any(getattr(nn.modules.module, name, True) for name in names)


def relist_weights(layer: nn.RNNBase) -> None:
    """Put a recurrent layer's present parameters into the list from which it computes."""
    parameters = vars(layer)[PARAMETERS_ATTRIBUTE]
    for index, name in enumerate(getattr(layer, "_flat_weights_names", ())):
        if name in parameters:
            layer._flat_weights[index] = parameters[name]


def running_ddp() -> nn.parallel.DistributedDataParallel | None:
    """Return the DDP wrapper whose forward pass is under way. None if there is none, or torch cannot tell."""
    return getattr(nn.parallel.DistributedDataParallel, "_active_ddp_module", None)


@contextlib.contextmanager
def unseen_by_join(ddp: nn.parallel.DistributedDataParallel | None) -> Iterator[None]:
    """Let DDP's forward passes send nothing. A rank that waits in `join` matches only one pass of each batch."""
    config: Any = getattr(ddp, "_join_config", None)
    if ddp is None or config is None or not config.enable:
        yield
        return
    syncs_buffers = ddp.require_forward_param_sync
    ddp._join_config = config._replace(enable=False)
    ddp.require_forward_param_sync = False
    try:
        yield
    finally:
        ddp._join_config = config
        ddp.require_forward_param_sync = syncs_buffers


def children_with_repeats(module: nn.Module) -> list[nn.Module]:
    """Return a module's children in order. Unlike `children`, it lists one that stands twice both times."""
    named = module.named_modules(remove_duplicate=False)
    return [child for name, child in named if name and "." not in name]


def has_compiled_parts(model: nn.Module) -> bool:
    """Whether `torch.compile` has wrapped the model or any of its modules, or has compiled one in place."""
    return any(
        without_compile(module) is not module or getattr(module, "_compiled_call_impl", None) is not None
        for module in model.modules()
    )


def has_sharded_parts(model: nn.Module) -> bool:
    """Whether FSDP has sharded the model or any of its modules. It goes by their names, as FSDP is slow to import."""
    return any(type(module).__name__.startswith(("FSDP", "FullySharded")) for module in model.modules())


def without_compile(module: nn.Module) -> nn.Module:
    """Return the module that `torch.compile` has wrapped, or else the module itself."""
    return getattr(module, "_orig_mod", module)


# Autograd.


def version_of(tensor: Tensor) -> int:
    """Return a number that rises whenever the tensor is written to in place."""
    _require("torch", "Tensor._version", "noticing writes to a tensor")
    return tensor._version


def base_of(tensor: Tensor) -> Tensor:
    """Return the tensor of which this one is a view, or else this one. That is so too if torch cannot tell."""
    base = getattr(tensor, "_base", None)
    return tensor if base is None else base


def after_backward(callback: Callable[[], None]) -> None:
    """Call `callback` when the backward pass that is under way has ended. It is dropped if that pass fails."""
    _require("torch.autograd", "Variable._execution_engine.queue_callback", "the local gradient")(callback)


def backward_retains_graph() -> bool:
    """Whether the backward pass that is under way has `retain_graph`. True if torch cannot tell."""
    retains = _find("torch", "_C._autograd._get_current_graph_task_keep_graph")
    return retains is None or retains()


def is_in_checkpoint() -> bool:
    """Whether hooks take autograd's saved tensors, as in a non-reentrant checkpoint. True if torch cannot tell."""
    top_hooks = _find("torch", "_C._autograd._top_saved_tensors_default_hooks")
    return top_hooks is None or top_hooks(False) is not None


def sequence_number(node: Any) -> int:
    """Return a number that orders the nodes of autograd's graph as they were made."""
    return node._sequence_nr()


def next_sequence_number() -> int:
    """Return the `sequence_number` of the next node that this thread will make."""
    return _require("torch.autograd", "_get_sequence_nr", "skipping the layers below the first latent")()


def has_intact_saved_tensors(node: Any) -> bool:
    """Whether a node holds all that it saved for the backward pass, unchanged. False if torch cannot tell.

    It does not hold what a hook has taken. Reading that would make an activation checkpoint run again.
    """
    names = [name.removeprefix("_raw") for name in dir(node) if name.startswith("_raw_saved_")]
    for name in names:
        raw = getattr(node, f"_raw{name}")
        slots = raw if isinstance(raw, tuple) else (raw,)
        if any(getattr(slot, "unpack_hook", True) is not None for slot in slots):
            return False
        try:
            getattr(node, name)
        except RuntimeError:  # autograd's own error for a tensor that was written to
            return False
    return True


def softmax_axis(node: Any) -> int | None:
    """Return the axis of a softmax, from its node in autograd's graph. None if torch cannot tell."""
    axis = getattr(node, "_saved_dim", None)
    return None if axis is None else (axis + 2**63) % 2**64 - 2**63  # it is kept without a sign


def replace_backward(node: Any, function: type[torch.autograd.Function]) -> None:
    """Make one node of a graph, which a custom `Function` made, run the backward method of another."""
    _require("torch.utils.checkpoint", "CheckpointFunction._backward_cls._forward_cls", "reentrant checkpointing")
    node._forward_cls = function


# Makes, as a checkpoint begins, what gives the context of each time that it runs again.
RerunContext = Callable[[], Callable[[], contextlib.AbstractContextManager[None]]]


@contextlib.contextmanager
def checkpoints_rerun_within(rerun_context: RerunContext) -> Iterator[None]:
    """Give a context of ours to the second run of each checkpoint that begins within this, of either kind."""
    frame_class, begin_frame, function_class, forward = _checkpoint_parts()

    def wrapped(function: Callable[..., Any]) -> Callable[..., Any]:
        make_context = rerun_context()

        def rerun(*args: Any) -> Any:
            with make_context():
                return function(*args)

        return rerun

    def begin_wrapped_frame(frame: Any, recompute: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        begin_frame(frame, wrapped(recompute), *args, **kwargs)

    def wrapping_forward(ctx: Any, function: Callable[..., Any], *args: Any) -> Any:
        rerun = wrapped(function)
        outputs = forward(ctx, function, *args)
        ctx.run_function = rerun
        return outputs

    earlier = (frame_class.__init__, function_class.forward)
    frame_class.__init__ = begin_wrapped_frame
    function_class.forward = staticmethod(wrapping_forward)
    try:
        yield
    finally:
        frame_class.__init__ = earlier[0]
        function_class.forward = staticmethod(earlier[1])


@functools.cache
def _checkpoint_parts() -> tuple[Any, Any, Any, Any]:
    """Return the class behind each kind of checkpoint, with torch's own method that begins one."""
    frame_class = _require("torch.utils.checkpoint", "_CheckpointFrame", "hold_gates")
    function_class = _require("torch.utils.checkpoint", "CheckpointFunction", "hold_gates")
    return frame_class, frame_class.__init__, function_class, function_class.forward


# Pipelines.


def stages_of(schedule: Any) -> list[Any] | None:
    """Return the stages that a pipeline schedule runs on this rank, or None if torch cannot tell."""
    return [schedule._stage] if hasattr(schedule, "_stage") else getattr(schedule, "_stages", None)


def has_loss_function(schedule: Any) -> bool:
    """Whether a pipeline schedule was given a `loss_fn`. True if torch cannot tell."""
    return getattr(schedule, "_loss_fn", True) is not None


# FSDP2 and its checkpoints.

# A mode of this class sees each operator below autocast and autograd, where a change of type is `CAST`.
DispatchMode: Any = _find("torch.utils._python_dispatch", "TorchDispatchMode") or contextlib.nullcontext
CAST: Any = _find("torch", "ops.aten._to_copy.default")


def default_fsdp_collectives() -> tuple[Any, Any]:
    """Return the all-gather and the reduce-scatter that FSDP2 uses unless it is given others."""
    module = "torch.distributed.fsdp._fully_shard._fsdp_collectives"
    purpose = "measuring inference under learning.sync fsdp"
    return _require(module, "DefaultAllGather", purpose)(), _require(module, "DefaultReduceScatter", purpose)()


# The classes and functions that the pickled metadata of `torch.distributed.checkpoint` refers to.
CHECKPOINT_METADATA_NAMES = {
    "torch.Size",
    "torch.serialization._get_layout",
    "torch.distributed.checkpoint.filesystem._StorageInfo",
    "torch.distributed.checkpoint.metadata.ChunkStorageMetadata",
    "torch.distributed.checkpoint.metadata.Metadata",
    "torch.distributed.checkpoint.metadata.MetadataIndex",
    "torch.distributed.checkpoint.metadata.StorageMeta",
    "torch.distributed.checkpoint.metadata.TensorProperties",
    "torch.distributed.checkpoint.metadata.TensorStorageMetadata",
    "torch.distributed.checkpoint.metadata._MEM_FORMAT_ENCODING",
}


# Devices.


def cpu_has_avx512_bf16() -> bool:
    """Whether the CPU has AVX-512's bf16 instructions. False if torch cannot tell."""
    is_supported = _find("torch.cpu", "_is_avx512_bf16_supported")
    return bool(is_supported and is_supported())


def has_onednn_product() -> bool:
    """Whether `onednn_product` can be called."""
    return torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def onednn_product(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b` from oneDNN. torch's own fp32 product goes to MKL."""
    return torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], "")


# The compiler. Its modules are slow to import, so each is found when it is first needed.


def is_compiler_loaded() -> bool:
    """Whether anything can have been compiled yet."""
    return "torch._dynamo" in sys.modules


def inductor_compile(graph: torch.fx.GraphModule, example: list[Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Compile a graph with Inductor, torch's default backend."""
    return _require("torch._inductor", "compile", "train.compile")(graph, example, options)


def mark_static_address(tensor: Tensor) -> None:
    """Tell CUDA graphs that a tensor never moves, so that they read and write it where it lies."""
    _require("torch._dynamo", "mark_static_address", "train.compile on a GPU")(tensor, guard=False)


def compile_failure() -> type[Exception]:
    """Return the class of the errors with which `torch.compile` gives up."""
    return _require("torch._dynamo.exc", "TorchDynamoException", "train.compile")


def inductor_pass(rewrite: Callable[[torch.fx.Graph], None], source_files: Sequence[str]) -> Any:
    """Wrap a rewrite of graphs for Inductor's `post_grad_custom_post_pass`. Its cache follows `source_files`."""
    base = _require("torch._inductor.custom_graph_pass", "CustomGraphPass", "train.compile")
    hash_files = _require("torch._inductor.custom_graph_pass", "get_hash_for_files", "train.compile")
    methods = {"__call__": lambda _, graph: rewrite(graph), "uuid": lambda _: hash_files(tuple(source_files))}
    return type("GraphRewrite", (base,), methods)()


def recompile_limit(limit: int) -> contextlib.AbstractContextManager[None]:
    """Return a context that sets how often Dynamo compiles one function anew."""
    return _require("torch._dynamo", "config", "train.compile").patch(recompile_limit=limit)
