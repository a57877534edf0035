"""Functions of tensors as compiled graphs.

A function is first traced to plain tensor operations, with the weights as inputs. So no graph can break, whatever
Python a user's prediction holds. Every float argument becomes a tensor, so a new rate needs no new graph.
"""

import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from pcn_dist.compiler.replay import Replay
from pcn_dist.compiler.trees import flatten, rebuild
from pcn_dist.numerics.tracing import TRACING

T = TypeVar("T")

log = logging.getLogger(__name__)


class Graph(NamedTuple):
    call: Callable[..., Sequence[Tensor]]
    used: list[int]  # of the inputs
    result: Hashable  # its tensors are numbered through the inputs, then the outputs


class Compiler:
    """`owners` hold the tensors that functions reach without an argument: the weights, and the moments."""

    def __init__(self, *owners: nn.Module) -> None:
        self.graphs: dict[Hashable, Graph] = {}
        self.regions: dict[nn.Module, Callable[..., Any]] = {}
        self.failure = ""
        self._holder = _Holder(owners)
        self._weights = {**dict(self._holder.named_parameters()), **dict(self._holder.named_buffers())}
        self._like, self._numbered = next(iter(self._weights.values())), _Numbering(list(self._weights.values()))

    def __call__(self, function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        if self.failure:
            return function(*arguments, **keywords)
        inputs = self._numbered.copy()
        structure = flatten((arguments, keywords), inputs.number_of, floats=True)
        forms = [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in inputs.tensors[len(self._weights) :]]
        key = (function, structure, tuple(forms))
        if key in self.graphs:
            return _run(self.graphs[key], inputs.tensors)
        try:
            graph = self._compile(function, structure, inputs.tensors)
            result = _run(graph, inputs.tensors)
        except Exception as error:  # it fails before any of its work is done
            self.give_up(error)
            return function(*arguments, **keywords)
        self.graphs[key] = graph
        return result

    def give_up(self, error: Exception) -> None:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        self.failure = f"Cannot compile the batch ({cause})"
        log.warning(f"{self.failure}; running it eagerly.")

    def begin_batch(self) -> None:
        if self._like.is_cuda:
            torch.compiler.cudagraph_mark_step_begin()

    def _compile(self, function: Callable[..., Any], structure: Hashable, inputs: list[Tensor]) -> Graph:
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

        found: dict[str, Any] = {}

        def on_tensors(*tensors: Tensor) -> list[Tensor]:
            versions, outputs = [tensor._version for tensor in tensors], _Numbering(list(tensors))
            weights = dict(zip(self._weights, tensors, strict=False))
            result = torch.func.functional_call(self._holder, weights, (function, *rebuild(structure, tensors)))
            found["result"] = flatten(result, outputs.number_of, floats=False)
            found["changed"] = [i for i, tensor in enumerate(tensors) if tensor._version != versions[i]]
            return outputs.tensors[len(tensors) :]

        token = TRACING.set(True)
        try:
            module = make_fx(on_tensors, tracing_mode="fake", _allow_non_fake_inputs=True)(*inputs)
        finally:
            TRACING.reset(token)
        used = _drop_unused_inputs(module)
        # CUDA graphs read these where they lie, and may change only such inputs.
        for index in {*range(len(self._weights)), *found["changed"]} if inputs[0].is_cuda else ():
            torch._dynamo.mark_static_address(inputs[index], guard=False)
        # The pattern matcher folds additions into products. That costs a copy each, and changed the result.
        options = {"pattern_matcher": False, "size_asserts": False, "triton.cudagraphs": inputs[0].is_cuda}
        return Graph(Replay(module, options), used, found["result"])


class _Holder(nn.Module):
    """Lets `functional_call` put traced tensors in the place of the owners', for any function."""

    def __init__(self, owners: Sequence[nn.Module]) -> None:
        super().__init__()
        self.owners = nn.ModuleList(owners)

    def forward(self, function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        result = function(*arguments, **keywords)
        return list(result) if isinstance(result, Iterator) else result


class _Numbering:
    """Gives each tensor one number, however often it is met."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.tensors = tensors
        self._numbers = {id(tensor): number for number, tensor in enumerate(tensors)}

    def copy(self) -> "_Numbering":
        other = _Numbering([])
        other.tensors, other._numbers = self.tensors.copy(), self._numbers.copy()
        return other

    def number_of(self, value: Tensor | float) -> int:
        if not isinstance(value, Tensor):
            like = self.tensors[0]
            value = torch.full((), value, dtype=like.dtype, device=like.device)
        number = self._numbers.setdefault(id(value), len(self.tensors))
        if number == len(self.tensors):
            self.tensors.append(value)
        return number


def _run(graph: Graph, inputs: list[Tensor]) -> Any:
    return rebuild(graph.result, [*inputs, *graph.call(*[inputs[index] for index in graph.used])])


def _drop_unused_inputs(module: torch.fx.GraphModule) -> list[int]:
    """Each input costs a check at every call."""
    inputs = [node for node in module.graph.nodes if node.op == "placeholder"]
    used = [index for index, node in enumerate(inputs) if node.users]
    for node in inputs:
        if not node.users:
            module.graph.erase_node(node)
    module.graph.set_codegen(torch.fx.graph.CodeGen())
    module.recompile()
    return used
