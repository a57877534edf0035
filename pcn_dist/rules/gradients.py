"""The Hebbian gradients of all weights in one flat buffer, summed over the ranks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pcn_dist.model.network import Network
from pcn_dist.parallel.group import Group
from pcn_dist.rules.state import State

# Below this many values a collective costs mostly latency, so small predictions travel together.
_BUCKET = 256 * 1024


class Gradients:
    """Each parameter's gradient is a view of `flat`, which is all-reduced in place."""

    def __init__(self, network: Network, group: Group, bf16_wire: bool = False) -> None:
        self.group = group
        learned = {name: prediction.learned_parameters() for name, prediction in network.predictions.items()}
        self.parameters: list[Tensor] = [parameter for parameters in learned.values() for parameter in parameters]
        self.flat = self.parameters[0].new_zeros(sum(parameter.numel() for parameter in self.parameters))
        self.wire = torch.empty_like(self.flat, dtype=torch.bfloat16) if bf16_wire and group.size > 1 else None
        pieces = iter(self.flat.split([parameter.numel() for parameter in self.parameters]))
        self.views = {name: [next(pieces).view(p.shape) for p in learned[name]] for name in learned}
        self.all_views = [view for views in self.views.values() for view in views]

    def compute(self, states: Sequence[State], scale: float, refresh: bool = False) -> None:
        """Fill the buffer with `scale` times the gradient of the states' energy, summed over all ranks.

        `refresh` first recomputes the errors, for weights that have changed. One prediction's sum travels
        while the next one is computed.
        """
        self.flat.zero_()
        waits: list[Callable[[], None]] = []
        sent = filled = 0
        for name, views in self.views.items():
            for state in states:
                link = state.links[name]
                if refresh:
                    link.predict(state.starts)
                    link.aim(state.starts)
                if views and not link.is_zero:
                    sources = [state.value(node) for node in link.sources]
                    signal = link.signal(link.error)
                    link.prediction.hebbian(link.work, sources, signal, views, -scale * link.weight)
            filled += sum(view.numel() for view in views)
            if filled - sent >= _BUCKET or sent < filled == len(self.flat):
                waits.append(self._send(slice(sent, filled)))
                sent = filled
        for wait in waits:
            wait()
        if self.wire is not None:
            self.flat.copy_(self.wire)

    def attach(self) -> None:
        """Make the views the parameters' `.grad`, for a torch optimizer."""
        for parameter, view in zip(self.parameters, self.all_views, strict=True):
            parameter.grad = view

    def _send(self, part: slice) -> Callable[[], None]:
        bucket = self.flat[part]
        return self.group.start_sum(bucket if self.wire is None else self.wire[part].copy_(bucket))
