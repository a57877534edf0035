"""Compiles a traced graph, and calls it with as little overhead as possible.

`torch.compile` has two parts: Dynamo captures a graph, and Inductor generates its code. At every call, Dynamo's guards
check that the inputs still have the shapes and dtypes that it compiled for. `Compiler` has just chosen the graph by
those very properties, so all calls but the first skip Dynamo.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.torch_private import inductor_compile


class _InductorCall(NamedTuple):
    """One call that Dynamo made to Inductor's code."""

    code: Callable[..., Any]
    arguments: Sequence[Tensor]
    results: Sequence[Tensor]


class Replay:
    """A compiled graph. The first call goes through `torch.compile`, and later ones straight to Inductor's code.

    Args:
        module: The traced graph, from tensors to a list of tensors.
        options: Inductor's options.
    """

    def __init__(self, module: torch.fx.GraphModule, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._is_first_call = True
        self._recorded: list[_InductorCall] = []
        self._call = torch.compile(module, fullgraph=True, dynamic=False, backend=self._backend)

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        outputs = self._call(*inputs)
        if self._is_first_call:
            self._call = self._direct_call(inputs, outputs) or self._call
            self._is_first_call = False
            self._recorded = []
        return outputs

    def _backend(self, graph: torch.fx.GraphModule, example: list[Any]) -> Callable[..., Any]:
        """Compile with Inductor, and record how Dynamo uses the code during the first call."""
        code = inductor_compile(graph, example, self._options)

        def recording(*arguments: Tensor) -> Any:
            results = code(*arguments)
            if self._is_first_call:
                self._recorded.append(_InductorCall(code, arguments, results))
            return results

        return recording

    def _direct_call(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Any] | None:
        """Return a function that repeats the recorded call without Dynamo.

        Return None if Dynamo did more than put the inputs and the outputs in another order.
        """
        if len(self._recorded) != 1:
            return None
        code, arguments, results = self._recorded[0]
        input_order = _indices_of(arguments, among=inputs)
        output_order = _indices_of(outputs, among=results)
        if input_order is None or output_order is None:
            return None

        def call(*tensors: Tensor) -> list[Tensor]:
            unordered = code(*[tensors[index] for index in input_order])
            return [unordered[index] for index in output_order]

        return call


def _indices_of(tensors: Sequence[Tensor], among: Sequence[Tensor]) -> list[int] | None:
    """Return each tensor's index in `among`, by identity, or None if any is not there."""
    indices = {id(tensor): index for index, tensor in enumerate(among)}
    if not all(id(tensor) in indices for tensor in tensors):
        return None
    return [indices[id(tensor)] for tensor in tensors]
