"""The nodes of a network on one batch, and the errors between them."""

import copy
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from pcn_dist.model.network import INPUT, Network
from pcn_dist.model.workspace import Precision
from pcn_dist.rules.link import Link, Nodes


class State:
    """Nodes in `clamped` stay fixed. The others begin at `starts`, or else where they are predicted.

    `known` marks the observed part of the input with ones. The rest of it then raises no error.
    """

    energies: Tensor  # [inference steps + 1, predictions], summed over the batch
    steps_used: Tensor  # summed over the batch

    def __init__(
        self,
        network: Network,
        clamped: Nodes,
        precision: Precision,
        starts: Nodes | None = None,
        known: Tensor | None = None,
    ) -> None:
        self.network = network
        self.starts = {**(starts or {}), **clamped}
        self.shifts: dict[str, Tensor] = {}  # only of nodes that have moved
        self.links = {name: Link(prediction, precision) for name, prediction in network.predictions.items()}
        for link in self.links.values():
            if link.target == INPUT:
                link.known = known
        unclamped = [node for node in network.shapes if node not in clamped]
        self.outputs = [node for node in unclamped if _is_output(network, node)]
        self.free = [node for node in unclamped if node not in self.outputs]
        # An amortised prediction, or one that touches an output, has no pull on any latent.
        self.active = [
            name
            for name, p in network.predictions.items()
            if not p.amortised and not any(node in self.outputs for node in (p.target, *p.reads))
        ]
        like = next(iter(clamped.values()))
        self.samples = len(like)
        self.zero = like.new_zeros(())
        self._feed_forward()

    @property
    def latents(self) -> list[Tensor]:
        """[X1, ..., XL]."""
        return [self.value(node) for node in self.network.latents]

    def value(self, node: str) -> Tensor:
        return self.starts[node] + self.shifts[node] if node in self.shifts else self.starts[node]

    def predicted(self, node: str) -> Tensor:
        """What the node's first prediction expects of it."""
        link = next(link for link in self.links.values() if link.target == node and not link.prediction.amortised)
        return link.mean if link.skip is None else link.mean + self.value(link.skip)

    def active_links(self) -> list[Link]:
        return [self.links[name] for name in self.active]

    def buffers(self, store: dict[str, Tensor], nodes: Iterable[str]) -> dict[str, Tensor]:
        """The entries of `store` for the free ones of `nodes`, which begin as zeros."""
        free = [node for node in nodes if node in self.free]
        for node in free:
            if node not in store:
                store[node] = torch.zeros_like(self.starts[node])
        return {node: store[node] for node in free}

    def measure(self, links: Iterable[Link]) -> None:
        """Bring these errors up to date with the shifts."""
        for link in links:
            link.follow(self.starts, self.shifts)
            link.compare(self.shifts)

    def twice_energies(self) -> list[Tensor]:
        """One unweighted term for each prediction, for `energy_trace`."""
        return [
            link.twice_energy() if name in self.active and not link.is_zero else self.zero
            for name, link in self.links.items()
        ]

    def nudge(self, node: str, beta: float) -> None:
        """Move a clamp to u + beta (y - u), where u is the node's prediction."""
        self.starts[node] = torch.lerp(self.predicted(node), self.starts[node], beta)
        for link in self.links.values():
            if link.target == node:
                link.aim(self.starts)

    def refresh(self) -> None:
        """Recompute every error, for weights or values that have changed."""
        self._fold_shifts()
        for link in self.links.values():
            link.predict(self.starts)
            link.aim(self.starts)

    def finish(self) -> None:
        """Measure the predictions that inference left out, and read the outputs."""
        self.measure(link for name, link in self.links.items() if name not in self.active)
        self._fold_shifts()
        for node in self.outputs:
            self.starts[node] = self.predicted(node).clone()

    def select(self, rows: Tensor) -> "State":
        """The state of some of the samples."""
        part = copy.copy(self)
        part.samples = len(rows)
        part.starts = {node: start[rows] for node, start in self.starts.items()}
        part.shifts = {node: shift[rows] for node, shift in self.shifts.items()}
        part.links = self.links | {name: self.links[name].select(rows) for name in self.active}
        return part

    def _fold_shifts(self) -> None:
        """Make the current values the starts. The links must `predict` anew before they `follow`."""
        self.starts = {node: self.value(node) for node in self.starts}
        self.shifts = {}

    def _feed_forward(self) -> None:
        waiting = list(self.links)
        while waiting:
            ready = [name for name in waiting if all(n in self.starts for n in self.links[name].prediction.reads)]
            if not ready:
                self._start_from_zero()
                continue
            waiting.remove(ready[0])
            link = self.links[ready[0]]
            link.predict(self.starts)
            if link.target in self.starts:
                link.aim(self.starts)
            else:
                self.starts[link.target] = link.start_target(self.starts)

    def _start_from_zero(self) -> None:
        """Give zeros to a node that nothing predicts or, failing that, to one on a cycle."""
        unknown = [node for node in self.network.shapes if node not in self.starts]
        roots = [node for node in unknown if not self.network.predictors(node)]
        node = (roots or [node for node in unknown if node in self.free] or unknown)[0]
        self.starts[node] = self.zero.new_zeros(self.samples, *self.network.shapes[node])


def _is_output(network: Network, node: str) -> bool:
    """An unclamped leaf or softmax node takes whatever is predicted of it, so it is read at the end."""
    predictors = network.predictors(node)
    if any(prediction.activation.is_softmax for prediction in predictors):
        return True
    return len(predictors) == 1 and not network.readers(node) and node not in network.latents


def energy_trace(network: Network, rows: Sequence[Sequence[Tensor]]) -> Tensor:
    """[steps, predictions] of weighted energies, from rows of `twice_energies`."""
    return weigh_energies(network, torch.stack([term for row in rows for term in row]).view(len(rows), -1))


def weigh_energies(network: Network, twice: Tensor) -> Tensor:
    weights = [0.0 if p.amortised else p.precision_weight / 2 for p in network.predictions.values()]
    # Column by column, since a tensor of the weights would be a copy from the host.
    return torch.stack([column * weight for column, weight in zip(twice.unbind(1), weights, strict=True)], dim=1)
