"""Turns a caller's `x`, `y` and `latents` into the tensors that a network is clamped to, or says what is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from pcn_dist.api.examples import as_example
from pcn_dist.api.labels import Check, as_label
from pcn_dist.api.tensors import as_latents, as_node, as_tensor
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT, Clamps
from pcn_dist.module.labels import check_values
from pcn_dist.module.network import HookedNetwork
from pcn_dist.network.network import Network


def read_inputs(network: Network, x: Any, samples: int | None = None, *, has_frames: bool = False) -> Clamps:
    """Return the clamps that hold the input at `x`. `as_node` describes the other arguments."""
    if not isinstance(network, HookedNetwork):
        return Clamps({INPUT: as_node(network, INPUT, x, samples, has_frames=has_frames)}, {})
    batch = as_example(x, next(network.parameters()), network.example)
    return Clamps(batch.fixed, {}, keywords=batch.keywords)


def read_labels(network: Network, y: Any, samples: int | None, check: Check = "warn") -> Tensor:
    """Return what the label is clamped to. `as_label` describes the arguments."""
    if not isinstance(network, HookedNetwork):
        return as_label(network, y, samples, check)
    labels = as_tensor(y, "y")
    if labels.shape[:1] != (samples,):
        raise InputError(f"x has {samples} samples, but y has the shape {list(labels.shape)}.")
    if check != "later":
        check_values(network, labels)
    return labels.to(next(network.parameters()).device)


def read_latents(
    network: Network, latents: Sequence[Any] | Mapping[str, Any], samples: int | None
) -> dict[str, Tensor]:
    """Return the values at which a caller wants the latents to start."""
    if isinstance(network, HookedNetwork):
        raise InputError("A hooked model starts from its forward pass, so it takes no latents=.")
    return as_latents(network, latents, samples)
