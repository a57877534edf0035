"""Reads, from autograd's graph of a forward pass, how the latents are connected."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

from torch import Tensor

from pcn_dist.loss.forward_pass import ForwardPass, latent_of_node
from pcn_dist.loss.reentrant import is_reentrant_checkpoint
from pcn_dist.loss.walking import nodes_under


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


def read_wiring(loss: Tensor, forward_pass: ForwardPass) -> Wiring:
    """Walk down the graph from the loss, one latent's prediction at a time."""
    latent_nodes, has_checkpoints = _latents_under(loss.grad_fn, forward_pass)
    loss_sources = list(latent_nodes)
    sources: dict[str, list[str]] = {}
    while latent_nodes:
        latent, node = latent_nodes.popitem()
        if latent not in sources:
            prediction_node = node.next_functions[0][0]
            below, has_more_checkpoints = _latents_under(prediction_node, forward_pass)
            sources[latent] = list(below)
            latent_nodes |= below
            has_checkpoints |= has_more_checkpoints
    if has_checkpoints and forward_pass.has_hidden_latents:
        return _chain_of(list(forward_pass.module_of))
    return Wiring(sources, loss_sources, has_reentrant_checkpoints=has_checkpoints)


def _latents_under(root: Any, forward_pass: ForwardPass) -> tuple[dict[str, Any], bool]:
    """Return the nodes of the nearest latents under a node, and whether a reentrant checkpoint lies on the way."""
    latent_nodes = {}
    has_checkpoints = False
    for node in nodes_under(root, stop_at=lambda node: latent_of_node(node, forward_pass) is not None):
        latent = latent_of_node(node, forward_pass)
        if latent is None:
            has_checkpoints |= is_reentrant_checkpoint(node)
        else:
            latent_nodes[latent] = node
    return latent_nodes, has_checkpoints


def _chain_of(latents: list[str]) -> Wiring:
    """Return the wiring in which each latent reads the one before. That changes the steps, but no equilibrium."""
    sources: dict[str, list[str]] = {latent: [] for latent in latents}
    for lower, upper in pairwise(latents):
        sources[upper].append(lower)
    return Wiring(sources, latents[-1:], has_reentrant_checkpoints=True, is_assumed=True)
