"""Compiles functions of tensors, and keeps one graph for each function and each form of its arguments.

A function is first *traced*: it runs on fake tensors, and its tensor operations are recorded as a graph that takes the
weights as inputs. Only that graph goes to `torch.compile`, so there are no graph breaks, whatever Python a user's layer
holds.

The *form* of the arguments is their nesting, their constants, and each tensor's shape, strides and dtype. Every float
argument becomes a tensor, so a new learning rate is no new form and needs no new graph.
"""

import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from pcn_dist.compiler.replay import Replay
from pcn_dist.compiler.trees import flatten, map_tensors, rebuild
from pcn_dist.numerics.tracing import TRACING
from pcn_dist.torch_private import mark_static_address, version_of

T = TypeVar("T")

log = logging.getLogger(__name__)


class Graph(NamedTuple):
    """A compiled function, and how to call it."""

    call: Callable[..., Sequence[Tensor]]
    used_inputs: list[int]  # the indices of the inputs that `call` takes
    # How the result's tensors are nested, as `flatten` gives it. Each is an index into `[*inputs, *outputs]`.
    result_structure: Hashable

    def run(self, inputs: list[Tensor]) -> Any:
        """Return what the original function would."""
        outputs = self.call(*[inputs[index] for index in self.used_inputs])
        return rebuild(self.result_structure, [*inputs, *outputs])


class _Traced(NamedTuple):
    """A function that has been traced, and not yet compiled."""

    module: torch.fx.GraphModule
    result_structure: Hashable
    mutated_inputs: list[int]  # the indices of the inputs that it writes to


class Compiler:
    """Calls functions as compiled graphs. After a failure to compile, it warns once and calls them eagerly.

    Args:
        *owners: The modules whose tensors a function may use without getting them as arguments: the network, and
            the optimizer's state. Their parameters and buffers are all called weights here.

    Attributes:
        graphs: The graphs so far, by the function and the form of its arguments.
        regions: The compiled `forward` of each block of a user's model, which `regions.py` fills in.
        failure: Why compiling was given up, or an empty string.
    """

    def __init__(self, *owners: nn.Module) -> None:
        self.graphs: dict[Hashable, Graph] = {}
        self.regions: dict[nn.Module, Callable[..., Any]] = {}
        self.failure = ""
        self._caller = _Caller(owners)
        self._weights = {**dict(self._caller.named_parameters()), **dict(self._caller.named_buffers())}
        self._numbered_weights = _Numbering(list(self._weights.values()))

    def __call__(self, function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Return `function(*arguments, **keywords)`, compiling it if it has not met such arguments before."""
        if self.failure:
            return function(*arguments, **keywords)

        # A graph's inputs are the weights, and then the tensors among the arguments.
        inputs = self._numbered_weights.copy()
        structure = flatten((arguments, keywords), inputs.number_of, floats=True)
        argument_tensors = inputs.tensors[len(self._weights) :]
        layouts = [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in argument_tensors]
        key = (function, structure, tuple(layouts))
        if key in self.graphs:
            return self.graphs[key].run(inputs.tensors)

        try:
            graph = self._compile(function, structure, inputs.tensors)
            result = graph.run(inputs.tensors)
        except Exception as error:
            # Compiling fails before any of the function's work is done, so none is done twice.
            self.give_up(error)
            return function(*arguments, **keywords)
        self.graphs[key] = graph
        return result

    def give_up(self, error: Exception) -> None:
        """Warn of the error, and run everything eagerly from now on."""
        message = str(error).strip() or type(error).__name__
        self.failure = f"Cannot compile the batch ({message.splitlines()[0]})"
        log.warning(f"{self.failure}; running it eagerly.")

    def begin_batch(self) -> None:
        """Tell CUDA graphs that they may overwrite their outputs of the batch before."""
        if self._numbered_weights.tensors[0].is_cuda:
            torch.compiler.cudagraph_mark_step_begin()

    def lasting(self, outputs: T) -> T:
        """Return graphs' outputs in a form that outlives the next `begin_batch`: on CUDA, as copies."""
        if not self._numbered_weights.tensors[0].is_cuda:
            return outputs
        return map_tensors(torch.clone, outputs)

    def _compile(self, function: Callable[..., Any], structure: Hashable, inputs: list[Tensor]) -> Graph:
        """Trace a function and wrap it for Inductor, which generates the code at the graph's first call."""
        traced = self._trace(function, structure, inputs)
        used_inputs = _drop_unused_inputs(traced.module)
        on_cuda = inputs[0].is_cuda
        if on_cuda:
            # A CUDA graph copies each input into a buffer of its own, unless the input's address is marked as static.
            # Weights are too large to copy, and a write to a copy would be lost.
            for index in {*range(len(self._weights)), *traced.mutated_inputs}:
                mark_static_address(inputs[index])
        options = {
            "pattern_matcher": False,  # it folds additions into products, which costs a copy and changes the result
            "size_asserts": False,  # the graph's key already holds the shapes and strides
            "triton.cudagraphs": on_cuda,
        }
        return Graph(Replay(traced.module, options), used_inputs, traced.result_structure)

    def _trace(self, function: Callable[..., Any], structure: Hashable, inputs: list[Tensor]) -> _Traced:
        """Record a function as a graph from a flat list of tensors to a flat list of tensors."""
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

        result_structure: Hashable = None
        mutated_inputs: list[int] = []

        def on_tensors(*tensors: Tensor) -> list[Tensor]:
            nonlocal result_structure, mutated_inputs
            # A write in place raises a tensor's version. The weights come first among the tensors.
            versions = [version_of(tensor) for tensor in tensors]
            weights = dict(zip(self._weights, tensors, strict=False))
            arguments, keywords = rebuild(structure, tensors)
            result = torch.func.functional_call(self._caller, weights, (function, arguments, keywords))

            # An input that the result holds keeps its number, and so is no output of the graph.
            numbering = _Numbering(list(tensors))
            result_structure = flatten(result, numbering.number_of, floats=False)
            mutated_inputs = [index for index, tensor in enumerate(tensors) if version_of(tensor) != versions[index]]
            return numbering.tensors[len(tensors) :]

        token = TRACING.set(True)
        try:
            module = make_fx(on_tensors, tracing_mode="fake", _allow_non_fake_inputs=True)(*inputs)
        finally:
            TRACING.reset(token)
        return _Traced(module, result_structure, mutated_inputs)


class _Caller(nn.Module):
    """A module that calls any function, so that `functional_call` can swap the owners' tensors for traced ones."""

    def __init__(self, owners: Sequence[nn.Module]) -> None:
        super().__init__()
        self.owners = nn.ModuleList(owners)

    def forward(self, function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        result = function(*arguments, **keywords)
        if isinstance(result, Iterator):  # a generator must run while the traced tensors are in place
            return list(result)
        return result


class _Numbering:
    """A growing list of distinct tensors. A tensor's number is its index in the list."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.tensors = tensors
        self._numbers = {id(tensor): number for number, tensor in enumerate(tensors)}

    def copy(self) -> "_Numbering":
        other = _Numbering([])
        other.tensors = self.tensors.copy()
        other._numbers = self._numbers.copy()
        return other

    def number_of(self, value: Tensor | float) -> int:
        """Return a tensor's number, adding it to the list if it is new. A float becomes a new tensor."""
        if not isinstance(value, Tensor):
            first_weight = self.tensors[0]
            value = torch.full((), value, dtype=first_weight.dtype, device=first_weight.device)
        number = self._numbers.setdefault(id(value), len(self.tensors))
        if number == len(self.tensors):
            self.tensors.append(value)
        return number


def _drop_unused_inputs(module: torch.fx.GraphModule) -> list[int]:
    """Remove the inputs that a graph never reads, and return the indices of the rest.

    Each input costs a check at every call.
    """
    inputs = [node for node in module.graph.nodes if node.op == "placeholder"]
    used_inputs = []
    for index, node in enumerate(inputs):
        if node.users:
            used_inputs.append(index)
        else:
            module.graph.erase_node(node)
    module.graph.set_codegen(torch.fx.graph.CodeGen())  # a plain signature, of the inputs that are left
    module.recompile()
    return used_inputs
