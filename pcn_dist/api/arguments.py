"""A caller's arguments, checked and brought to the engine's forms."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from pcn_dist.config.coerce import build
from pcn_dist.engine.hooked.calling import KEYWORD
from pcn_dist.engine.hooked.defaults import with_defaults
from pcn_dist.engine.hooked.labels import NO_PROBABILITIES, check_values
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.hooked.survey import Example
from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Shape
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import PRODUCT_DTYPES

T = TypeVar("T")

_has_warned_of_ranks = False


def unwrap(net: Any) -> Network:
    """`accelerator.prepare` and `torch.compile` wrap a network for backprop, which the local rules do not use."""
    while not isinstance(net, Network):
        inner = getattr(net, "_orig_mod", None) or getattr(net, "module", None)
        if not isinstance(inner, nn.Module):
            hint = " Make one of it with pcn_dist.from_module or from_sequential." * isinstance(net, nn.Module)
            raise InputError(f"This takes a pcn_dist.Network, not {type(net).__name__}.{hint}")
        net = inner
    net.follow_model()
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


def rules_from(
    net: Network, inference: Mapping[str, Any] | None, learning: Mapping[str, Any] | None
) -> tuple[InferenceConfig, LearningConfig]:
    if isinstance(net, HookedNetwork) and all(isinstance(keys, Mapping | None) for keys in (inference, learning)):
        inference, learning = with_defaults(inference or {}, learning or {})
    return settings_from(InferenceConfig, inference, "inference"), settings_from(LearningConfig, learning, "learning")


def settings_from(kind: type[T], keys: Mapping[str, Any] | None, section: str) -> T:
    if not isinstance(keys, Mapping | None):
        raise InputError(f"{section} takes a dict of the config's {section} keys, not {type(keys).__name__}.")
    return build(kind, _plain(keys or {}), section)


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() else value.detach()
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


def as_label(net: Network, y: Any, samples: int | None, check: Literal["warn", "refuse", "later"] = "warn") -> Tensor:
    """From class numbers, one-hot rows or real values.

    To check them `later` reads nothing back from the device: a sample with a wrong label gets NaN for one.
    """
    if LABEL not in net.shapes:
        raise InputError(f"The network has no node {LABEL}.")
    labels, shape = as_tensor(y, "y"), net.shapes[LABEL]
    if isinstance(net, HookedNetwork):
        if labels.shape[:1] != (samples,):
            raise InputError(f"x has {samples} samples, but y has the shape {list(labels.shape)}.")
        if check != "later":
            check_values(net, labels)
        return labels.to(next(net.parameters()).device)
    errors = {p.activation.name for p in net.predictions.values() if p.target == LABEL}
    if (numbers := _class_numbers(labels, shape, samples)) is not None:
        classes = torch.arange(shape[0] if numbers.dim() > 1 else math.prod(shape), device=labels.device)
        one_hot = (numbers[..., None] == classes).movedim(-1, 1)
        if check != "later" and len(wrong := numbers[~one_hot.any(1)]):
            raise InputError(
                f"With one value a sample, y holds class numbers from 0 to {len(classes) - 1}, but it has "
                f"{wrong[0].item()}. Real values need a column for each of the {len(classes)} outputs."
            )
        return as_node(net, LABEL, torch.where(one_hot.any(1, keepdim=True), one_hot, torch.nan), samples)
    values = as_node(net, LABEL, labels, samples)
    if not errors & {"softmax", "bernoulli"}:
        return values
    is_wrong = (values < 0) | (values > 1)
    is_wrong = is_wrong | ((values.sum(1, keepdim=True) - 1).abs() > 1e-2) if "softmax" in errors else is_wrong
    if check == "later":
        return values.masked_fill(is_wrong, torch.nan)
    if is_wrong.any():
        if check == "refuse":
            raise InputError(NO_PROBABILITIES)
        warnings.warn(NO_PROBABILITIES, stacklevel=3)
    return values


def _class_numbers(labels: Tensor, shape: Shape, samples: int | None) -> Tensor | None:
    """[samples], or [samples, *sides of a map] for a label of the shape [classes, *sides]."""
    if math.prod(shape) == 1 or not labels.dim() or samples not in (None, len(labels)):
        return None
    is_map = math.prod(shape) != max(shape)
    if labels.dim() <= 2 and labels.numel() == len(labels):
        if is_map:
            raise InputError(f"The label has the shape {list(shape)}, so one class number a sample cannot fill it.")
        return labels.flatten()
    if not is_map or labels.is_floating_point() or labels.dim() != len(shape):
        return None
    if labels.shape[1:] == shape[:-1]:
        raise InputError(
            f"y has the shape {list(labels.shape)}, which fits classes along the last axis of the label, {list(shape)}. "
            "This network takes them along the first. pcn_dist.from_module takes either, with its class_axis."
        )
    return labels if labels.shape[1:] == shape[1:] else None


def as_inputs(net: Network, x: Any, samples: int | None = None, frames: bool = False) -> Clamps:
    if not isinstance(net, HookedNetwork):
        return Clamps({INPUT: as_node(net, INPUT, x, samples, frames)}, {})
    given = as_example(x, next(net.parameters()), net.example)
    return Clamps(given.fixed, {}, keywords=given.keywords)


def as_example(x: Any, like: Tensor, example: Example | None = None) -> Example:
    """Real numbers take the weights' type. A keyword whose first axis is not the samples' is passed on whole."""

    def moved(value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)

    if not isinstance(x, Mapping):
        if isinstance(x, tuple):
            raise InputError("x is a tuple. Give the model's several inputs as a dict of its keywords.")
        if not (inputs := moved(x, "x")).dim():
            raise InputError("x is a single number, but its first axis must hold the samples.")
        return Example({INPUT: inputs}, {})
    values = {key: moved(value, key) if isinstance(value, Tensor | np.ndarray) else value for key, value in x.items()}
    lengths = {key: len(value) for key, value in values.items() if isinstance(value, Tensor) and value.dim()}
    lengths = {key: length for key, length in lengths.items() if example is None or key not in example.keywords}
    if not lengths:
        raise InputError("x has no tensor with a row for each sample.")
    rows = {key for key, length in lengths.items() if length == next(iter(lengths.values()))}
    odd = [key for key in lengths.keys() - rows if example is not None and KEYWORD + key in example.fixed]
    if odd:
        raise InputError(f"The inputs have different numbers of samples: {lengths}.")
    fixed = {KEYWORD + key: value for key, value in values.items() if key in rows}
    return Example(fixed, {key: value for key, value in values.items() if key not in rows})


def as_latents(net: Network, latents: Sequence[Any] | Mapping[str, Any], samples: int | None) -> dict[str, Tensor]:
    """All of them in order, or some by name."""
    if isinstance(net, HookedNetwork):
        raise InputError("A hooked model starts from its forward pass, so it takes no latents=.")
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
