"""A caller's arguments, checked and brought to the engine's forms."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from pcn_dist.config.coerce import build
from pcn_dist.errors import InputError, suggest
from pcn_dist.model.module import ModulePrediction
from pcn_dist.model.network import LABEL, Network
from pcn_dist.model.products import PRODUCT_DTYPES

T = TypeVar("T")

_has_warned_of_ranks = False


def unwrap(net: Any) -> Network:
    """`accelerator.prepare` and `torch.compile` wrap a network for backprop, which the local rules do not use."""
    while not isinstance(net, Network):
        inner = getattr(net, "_orig_mod", None) or getattr(net, "module", None)
        if not isinstance(inner, nn.Module):
            hint = " Make one of it with pcn_dist.from_sequential." * isinstance(net, nn.Sequential)
            raise InputError(f"This takes a pcn_dist.Network, not {type(net).__name__}.{hint}")
        net = inner
    return net


def check_modules(net: Network) -> list[bool]:
    """`net.train()` turns dropout and batch norm on again. Returns the modes."""
    wrapping = [prediction for prediction in net.predictions.values() if isinstance(prediction, ModulePrediction)]
    for prediction in wrapping:
        prediction.check_mode()
    return [part.training for prediction in wrapping for part in prediction.module.modules()]


def check_precision(precision: str) -> None:
    if precision not in PRODUCT_DTYPES:
        raise InputError(f"precision cannot be {precision!r}. {suggest(str(precision), PRODUCT_DTYPES)}")


def settings_from(kind: type[T], keys: Mapping[str, Any] | None, section: str) -> T:
    if not isinstance(keys, Mapping | None):
        raise InputError(f"{section} takes a dict of the config's {section} keys, not {type(keys).__name__}.")
    return build(kind, _plain(keys or {}), section)


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    try:
        is_tensors = isinstance(value, list | tuple) and value and isinstance(value[0], Tensor)
        array = np.asarray(torch.stack(list(value)).detach().cpu() if is_tensors else value)
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, not {type(value).__name__}: {error}"
        ) from error


def as_node(net: Network, node: str, value: Any, samples: int | None = None, frames: bool = False) -> Tensor:
    if node not in net.shapes:
        raise InputError(f"The network has no node {node}.")
    values, own = as_tensor(value, node), net.shapes[node]
    shape = (values.shape[0] if samples is None and values.dim() else samples or 0, *values.shape[1:2] * frames, *own)
    given = values.shape[1 + frames :]
    # The same number of values in another order, as with channels last, would be scrambled.
    is_permuted = len(given) == len(own) > 1 and [n for n in given if n > 1] != [n for n in own if n > 1]
    if values.shape[:1] != shape[:1] or values.numel() != math.prod(shape) or is_permuted:
        hint = " Labels are class numbers, one-hot rows or real values." if node == LABEL else ""
        raise InputError(f"The node {node} takes the shape {list(shape)}, not {list(values.shape)}.{hint}")
    return values.to(next(net.parameters())).reshape(shape)


def as_label(net: Network, y: Any, samples: int | None, is_strict: bool = False) -> Tensor:
    """From class numbers, one-hot rows or real values."""
    if LABEL not in net.shapes:
        raise InputError(f"The network has no node {LABEL}.")
    labels, width = as_tensor(y, "y"), math.prod(net.shapes[LABEL])
    if width > 1 and labels.dim() in (1, 2) and labels.numel() == len(labels) and samples in (None, len(labels)):
        numbers = labels.flatten().long()
        is_wrong = (numbers != labels.flatten()) | (numbers < 0) | (numbers >= width)
        if is_wrong.any():
            raise InputError(
                f"With one value a sample, y holds class numbers from 0 to {width - 1}, but it has "
                f"{labels.flatten()[is_wrong][0].item()}. Real values need a column for each of the {width} outputs."
            )
        return as_node(net, LABEL, numbers[:, None] == torch.arange(width, device=numbers.device), samples)
    values = as_node(net, LABEL, labels, samples)
    errors = {p.activation.name for p in net.predictions.values() if p.target == LABEL}
    if not errors & {"softmax", "bernoulli"}:
        return values
    is_wrong = ((values < 0) | (values > 1)).any()
    if is_wrong | ((values.sum(1) - 1).abs() > 1e-2).any() if "softmax" in errors else is_wrong:
        problem = (
            "y does not hold probabilities, which the label's error needs. For real values, build the network with "
            "label_error='squared', and for several labels a sample with label_error='bernoulli'."
        )
        if is_strict:
            raise InputError(problem)
        warnings.warn(problem, stacklevel=3)
    return values


def as_latents(net: Network, latents: Sequence[Any] | Mapping[str, Any], samples: int | None) -> dict[str, Tensor]:
    """All of them in order, or some by name."""
    if not isinstance(latents, Mapping):
        if len(latents) != len(net.latents):
            raise InputError(f"The network has {len(net.latents)} latents, but {len(latents)} were given.")
        latents = dict(zip(net.latents, latents, strict=True))
    if set(latents) - set(net.latents):
        raise InputError(f"latents can name only these: {', '.join(net.latents)}.")
    samples = next(map(len, latents.values()), 0) if samples is None else samples
    return {node: as_node(net, node, value, samples).clone() for node, value in latents.items()}


def warn_if_among_ranks(caller: str) -> None:
    global _has_warned_of_ranks
    if dist.is_initialized() and dist.get_world_size() > 1 and not _has_warned_of_ranks:
        _has_warned_of_ranks = True
        warnings.warn(
            f"{caller} changes this rank's weights alone, so the {dist.get_world_size()} ranks will drift apart. "
            "To train one model on all, use pcn_dist.Trainer(net, accelerator=accelerator).",
            stacklevel=3,
        )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
