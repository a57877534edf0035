"""Reads, from autograd's graph of a forward pass, how the latents are connected."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from pcn_dist.loss.forward_pass import ForwardPass, latent_of_node
from pcn_dist.loss.reentrant import is_reentrant_checkpoint
from pcn_dist.loss.walking import nodes_under

# The nodes of each latent's prediction, down to the next latents. Those of the loss itself are under None.
Regions = dict[str | None, list[Any]]


class Wiring(NamedTuple):
    """The latents that the loss depends on, and which of them each part of the model reads."""

    sources: dict[str, list[str]]  # for each latent, those that its prediction reads
    loss_sources: list[str]  # those that the loss reads
    has_reentrant_checkpoints: bool = False
    is_assumed: bool = False  # since such checkpoints keep latents out of the graph until a backward pass

    @property
    def top_latents(self) -> set[str]:
        """Those that only the loss reads. A chain has one, and a model with two towers has two."""
        return self.sources.keys() - {source for sources in self.sources.values() for source in sources}

    @property
    def depth(self) -> int:
        """The number of latents that an error crosses, by its shortest way, to reach the furthest one."""
        reached: set[str] = set()
        front = set(self.loss_sources)
        depth = 0
        while front:
            depth += 1
            reached |= front
            front = {source for latent in front for source in self.sources[latent]} - reached
        return depth

    def restricted_to(self, latents: Collection[str]) -> "Wiring":
        """Return the wiring of these latents alone."""
        kept = [latent for latent in self.sources if latent in latents]
        if self.is_assumed:
            return _chain_of(kept)
        sources = {latent: [source for source in self.sources[latent] if source in latents] for latent in kept}
        loss_sources = [source for source in self.loss_sources if source in latents]
        return self._replace(sources=sources, loss_sources=loss_sources)


def read_wiring(loss: Tensor, forward_pass: ForwardPass) -> tuple[Wiring, Regions]:
    """Walk down the graph from the loss, one latent's prediction at a time. Returns the nodes that it met too."""
    regions: Regions = {}
    sources: dict[str | None, list[str]] = {}
    has_checkpoints = False
    waiting: dict[str | None, Any] = {None: loss.grad_fn}
    while waiting:
        latent, root = waiting.popitem()
        if latent in regions:
            continue
        regions[latent] = nodes_under(root, stop_at=lambda node: latent_of_node(node, forward_pass) is not None)
        sources[latent] = []
        for node in [node for node in regions[latent] if isinstance(node, BackwardCFunction)]:
            source = latent_of_node(node, forward_pass)
            if source is None:
                has_checkpoints |= is_reentrant_checkpoint(node)
            else:
                sources[latent].append(source)
                waiting[source] = node.next_functions[0][0]  # its prediction
    if has_checkpoints and forward_pass.has_hidden_latents:
        return _chain_of(list(forward_pass.module_of)), regions
    of_latents = {latent: below for latent, below in sources.items() if latent is not None}
    return Wiring(of_latents, sources[None], has_reentrant_checkpoints=has_checkpoints), regions


def _chain_of(latents: list[str]) -> Wiring:
    """Return the wiring in which each latent reads the one before. That changes the steps, but no equilibrium."""
    sources: dict[str, list[str]] = {latent: [] for latent in latents}
    for lower, upper in pairwise(latents):
        sources[upper].append(lower)
    return Wiring(sources, latents[-1:], has_reentrant_checkpoints=True, is_assumed=True)
