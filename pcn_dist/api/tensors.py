"""Checks a caller's inputs, latents and masks, and turns them into tensors that the network takes.

A *node* is a named tensor of a network: its input, its label or a latent. What these functions return is on the
network's device, and has a row for each sample.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import LABEL
from pcn_dist.network.network import Network


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a tensor, an array or a list as a tensor with no autograd history. `name` is for the error."""
    if isinstance(value, Tensor):
        # Autograd cannot save a tensor that was made under `inference_mode`, but it can save a copy.
        return value.clone() if value.is_inference() else value.detach()
    try:
        is_list_of_tensors = isinstance(value, list | tuple) and value and isinstance(value[0], Tensor)
        array = np.asarray(torch.stack(list(value)).detach().cpu() if is_list_of_tensors else value)
        # torch takes neither a foreign byte order nor negative strides.
        native_copy = np.array(array, array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(native_copy)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, not {type(value).__name__}: {error}"
        ) from error


def as_node(net: Network, node: str, value: Any, samples: int | None = None, *, has_frames: bool = False) -> Tensor:
    """Return `value` in the shape of a node and the type of the weights.

    Args:
        net: The network.
        node: The node's name.
        value: A row for each sample. A row is reshaped if it has the node's number of values.
        samples: The number of rows that it must have. Unset, any number will do.
        has_frames: Whether its second axis is time.
    """
    if node not in net.shapes:
        raise InputError(f"The network has no node {node}.")
    values = as_tensor(value, node)
    if samples is None:
        samples = len(values) if values.dim() else 0

    leading_axes = 2 if has_frames else 1
    shape = (samples, *values.shape[1:leading_axes], *net.shapes[node])
    has_its_size = values.shape[:1] == (samples,) and values.numel() == math.prod(shape)
    if not has_its_size or _has_other_sides(values.shape[leading_axes:], net.shapes[node]):
        message = f"The node {node} takes the shape {list(shape)}, not {list(values.shape)}."
        if node == LABEL:
            message += " Labels are class numbers, one-hot rows or real values."
        raise InputError(message)
    return values.to(next(net.parameters())).reshape(shape)


def as_latents(net: Network, latents: Sequence[Any] | Mapping[str, Any], samples: int | None) -> dict[str, Tensor]:
    """Return copies of a caller's latents by name. They are given as a list of all, or as a dict of some."""
    if not isinstance(latents, Mapping):
        if len(latents) != len(net.latents):
            raise InputError(f"The network has {len(net.latents)} latents, but {len(latents)} were given.")
        latents = dict(zip(net.latents, latents, strict=True))
    if set(latents) - set(net.latents):
        raise InputError(f"latents can name only these: {', '.join(net.latents)}.")
    if samples is None:
        samples = next(map(len, latents.values()), 0)
    return {node: as_node(net, node, value, samples).clone() for node, value in latents.items()}


def input_mask(net: Network, known: Any, inputs: Tensor | None) -> Tensor:
    """Return `known` in the shape and type of `inputs`, with ones where they were observed and zeros elsewhere."""
    if inputs is None or not net.predicts_input:
        raise InputError("known needs an x, and a network that predicts its input.")
    mask = as_tensor(known, "known").to(inputs.device) != 0

    # A mask of images may be flattened, as the images themselves may.
    sample_shape = inputs.shape[1:]
    is_flattened = mask.dim() <= 2 and inputs.dim() > 2
    if is_flattened and mask.numel() in (inputs.numel(), math.prod(sample_shape)):
        mask = mask.reshape(-1, *sample_shape)
    try:
        return mask.expand_as(inputs).to(inputs.dtype)
    except RuntimeError as error:
        raise InputError(
            f"known has the shape {list(mask.shape)}, which does not fit x, {list(inputs.shape)}."
        ) from error


def _has_other_sides(shape: Sequence[int], wanted: Sequence[int]) -> bool:
    """Whether a sample has the axes of `wanted` but other sides, as with channels last. Reshaping would scramble it."""
    if len(shape) != len(wanted) or len(wanted) <= 1:
        return False
    return [side for side in shape if side > 1] != [side for side in wanted if side > 1]
