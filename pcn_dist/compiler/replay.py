"""A traced graph, compiled. Dynamo's guards would check at each call what the graph's key already says."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


class Replay:
    """The first call goes through `torch.compile`, and is watched. Later ones go straight to Inductor's code."""

    def __init__(self, module: torch.fx.GraphModule, options: Mapping[str, Any]) -> None:
        self._options, self._is_first = dict(options), True
        self._call = torch.compile(module, fullgraph=True, dynamic=False, backend=self._backend)
        self._seen: list[tuple[Callable[..., Any], Sequence[Tensor], Sequence[Tensor]]] = []

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        outputs = self._call(*inputs)
        if self._is_first:
            self._call = self._shortcut(inputs, outputs) or self._call
            self._is_first, self._seen = False, []
        return outputs

    def _backend(self, graph: torch.fx.GraphModule, example: list[Any]) -> Callable[..., Any]:
        code = torch._inductor.compile(graph, example, self._options)

        def watched(*arguments: Tensor) -> Any:
            results = code(*arguments)
            self._seen += [(code, arguments, results)] * self._is_first
            return results

        return watched

    def _shortcut(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Any] | None:
        """None if Dynamo did more than put the inputs and outputs in another order."""
        if len(self._seen) != 1:
            return None
        ((code, arguments, results),) = self._seen
        taken, given = _places(arguments, inputs), _places(outputs, results)
        if taken is None or given is None:
            return None

        def call(*tensors: Tensor) -> list[Tensor]:
            found = code(*[tensors[place] for place in taken])
            return [found[place] for place in given]

        return call


def _places(wanted: Sequence[Tensor], among: Sequence[Tensor]) -> list[int] | None:
    places = {id(tensor): place for place, tensor in enumerate(among)}
    return [places[id(tensor)] for tensor in wanted] if all(id(tensor) in places for tensor in wanted) else None
