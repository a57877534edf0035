"""Lets the later passes of inference skip the model's *stem*: the modules that return before any latent is placed.

That is the first block with a latent and all before it, such as an embedding or a frozen base. No latent lies below
these modules, so their outputs are the same in every pass. Inference never goes backward through them either, so the
graph of the first pass can wait for the backward pass that learns.

A skipped module leaves the generators and its buffers as it did when it ran. Any other side effect would be lost. So
every batch is watched for signs of one, and `ForwardRunner.try_stem` tries the skip out once. On any doubt, a module
just runs again.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterable, Iterator
from enum import Enum
from functools import partial
from types import BuiltinFunctionType, FunctionType, NoneType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from pcn_dist import torch_private
from pcn_dist.inference.generators import Generator
from pcn_dist.inference.patching import forward_replaced
from pcn_dist.inference.snapshot import ModelSnapshot, SavedValues
from pcn_dist.loss.forward_pass import ForwardPass
from pcn_dist.loss.graph import Regions
from pcn_dist.loss.walking import nodes_under

_CONSTANTS = (NoneType, int, float, str, Enum, type, torch.dtype, torch.device, FunctionType, BuiltinFunctionType)
# The attributes that a snapshot looks into, and those that hold no state.
_KNOWN_ATTRIBUTES = (*_CONSTANTS, partial, tuple, list, dict, set, Tensor, Generator)


def stem_candidates(model: nn.Module, blocks: Collection[nn.Module]) -> list[nn.Module]:
    """Return the modules that may turn out to be in the stem: the outermost ones with none of `blocks` inside."""
    # FSDP2 frees a module's weights after each pass, and gathers them again only if it runs.
    if torch_private.has_sharded_parts(model):
        return []

    def outermost(parent: nn.Module) -> Iterator[nn.Module]:
        for child in parent.children():
            has_block_inside = any(inner in blocks for inner in child.modules() if inner is not child)
            if has_block_inside or isinstance(child, nn.ModuleList | nn.ModuleDict):
                yield from outermost(child)
            elif not isinstance(child, torch.jit.ScriptModule):
                yield child

    return list(dict.fromkeys(outermost(model)))


class _Call(NamedTuple):
    """What one module of the stem did in the first pass."""

    output: Any  # with its graph
    versions: list[int] | None  # of the output's tensors, which rise if anything writes to them
    values: SavedValues  # its buffers and the generators, as it left them
    node_numbers: range  # of the nodes that it added to autograd's graph


class Stem:
    """Notes the outputs of the stem in a feed-forward pass, and gives them again in later ones.

    Args:
        before: The model's state before the pass.
    """

    def __init__(self, before: ModelSnapshot) -> None:
        self._before = before
        self._calls: dict[nn.Module, _Call] = {}

    @property
    def modules(self) -> list[nn.Module]:
        """Those that later passes skip."""
        return list(self._calls)

    @contextlib.contextmanager
    def watched(self, forward_pass: ForwardPass) -> Iterator[None]:
        """Note the first call of each module in `sites.stem`, if it comes before the pass has placed a latent."""
        with _first_calls_replaced(forward_pass.sites.stem, partial(self._note, forward_pass)):
            yield

    def skipped(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which the stem's modules give the same outputs again, without running."""
        return _first_calls_replaced(self._calls, self._repeat)

    def drop_doubtful(self, regions: Regions, forward_pass: ForwardPass) -> None:
        """Keep only the modules of which the whole pass, which has left this graph, shows no side effect."""
        # A backward pass in the closure may ask for the gradient of an input that only this pass has.
        if forward_pass.has_inner_backward or not self._before.has_same_attributes():
            self._calls = {}
        for module, call in list(self._calls.items()):
            is_hooked = not forward_pass.sites.has_known_closure and torch_private.has_forward_hooks(module)
            if is_hooked or _versions(call.output) != call.versions:
                del self._calls[module]
        if self._calls and not self._can_keep_graph(regions, forward_pass):
            self._calls = {module: call for module, call in self._calls.items() if not call.node_numbers}

    def has_intact_graph(self) -> bool:
        """Whether the stem's graph still has, after a later pass, all that its backward pass needs."""
        return all(map(torch_private.has_intact_saved_tensors, self._nodes()))

    def _note(
        self, forward_pass: ForwardPass, module: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any
    ) -> Any:
        """Run a module, and keep its output unless it shows a sign of needing to run in every pass."""
        if forward_pass.module_of:
            return forward(*args, **kwargs)
        inputs = (*args, *kwargs.values())
        input_versions = _versions(inputs)
        first_number = torch_private.next_sequence_number()
        output = forward(*args, **kwargs)
        node_numbers = range(first_number, torch_private.next_sequence_number())
        versions = _versions(output)
        left_inputs_alone = input_versions is not None and _versions(inputs) == input_versions
        may_hide_effect = not forward_pass.sites.has_known_closure and _may_hide_effect(module)
        if versions is not None and left_inputs_alone and _can_graph_wait() and not may_hide_effect:
            self._calls[module] = _Call(output, versions, self._before.save_values_again(module), node_numbers)
        return output

    def _repeat(self, module: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        call = self._calls[module]
        call.values.restore()
        return call.output

    def _nodes(self) -> list[Any]:
        leaves = torch_private.tree_flatten([call.output for call in self._calls.values()])[0]
        return nodes_under(*(leaf.grad_fn for leaf in leaves if isinstance(leaf, Tensor)))

    def _can_keep_graph(self, regions: Regions, forward_pass: ForwardPass) -> bool:
        """Whether the stem's part of this pass's graph can serve a later pass."""
        first_block = next(iter(forward_pass.module_of.values()))
        if forward_pass.sites.modules[first_block] not in self._calls or forward_pass.calls[first_block] > 1:
            return False
        below: list[Any] = []
        above: list[Any] = []
        for latent, nodes in regions.items():
            (below if latent is not None and forward_pass.module_of[latent] == first_block else above).extend(nodes)

        # Compiled code and reentrant checkpoints are custom functions, and each keeps state from pass to pass.
        custom = {type(node).__name__ for node in below if isinstance(node, BackwardCFunction)}
        if custom - ({"CompiledFunctionBackward"} if forward_pass.sites.has_known_closure else set()):
            return False

        # The loss must reach the stem only through the first block's latents. Any other way, such as an auxiliary loss
        # that a module has stashed, would be missing from a pass that skips it.
        reached = set(map(torch_private.sequence_number, above))
        return all(reached.isdisjoint(call.node_numbers) for call in self._calls.values())


@contextlib.contextmanager
def _first_calls_replaced(modules: Iterable[nn.Module], replacement: Callable[..., Any]) -> Iterator[None]:
    """Send each module's first call to `replacement(module, forward, args, kwargs)`."""
    called: set[nn.Module] = set()

    def call(module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or module in called:
            return forward(*args, **kwargs)
        called.add(module)
        return replacement(module, forward, args, kwargs)

    with contextlib.ExitStack() as stack:
        for module in modules:
            stack.enter_context(forward_replaced(module, partial(call, module, module.forward)))
        yield


def _versions(value: Any) -> list[int] | None:
    """Return the version of each tensor in nested tuples, or None if a write could go unseen, as to a cache."""
    if isinstance(value, Tensor):
        return None if value.is_inference() else [torch_private.version_of(value)]
    if not isinstance(value, tuple):
        return [] if isinstance(value, _CONSTANTS) else None
    versions = []
    for part in value:
        of_part = _versions(part)
        if of_part is None:
            return None
        versions += of_part
    return versions


def _can_graph_wait() -> bool:
    """Whether the graph that is being made now could serve a later pass."""
    if torch_private.is_in_checkpoint():  # a checkpoint must find the same operations when it runs again
        return False
    ddp = torch_private.running_ddp()
    return ddp is None or next(ddp.buffers(), None) is None  # DDP's next pass writes over those that the graph saved


def _may_hide_effect(module: nn.Module) -> bool:
    """Whether a module that has just returned may have left something where no snapshot looks."""
    # The module's own hooks may include ours until the pass has ended.
    modules = list(module.modules())
    if any(map(torch_private.has_forward_hooks, modules[1:])) or torch_private.has_global_forward_hooks():
        return True
    # `forward` is among the attributes while our hooks are on. Hugging Face's layers only read their config.
    unknown = [
        value
        for inner in modules
        for name, value in vars(inner).items()
        if not _is_known(value.__class__) and name != "forward"
    ]
    return not all(hasattr(value, "model_type") for value in unknown)


@functools.lru_cache(maxsize=1024)
def _is_known(attribute_type: type) -> bool:
    """Whether a snapshot looks into an attribute of this type, or it holds no state."""
    return issubclass(attribute_type, _KNOWN_ATTRIBUTES)
