"""Finds out, from trial passes on the example, where a model's latents and samples lie."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import LABEL, Shape
from pcn_dist.module.calling import USE_THE_LOSS, Example
from pcn_dist.module.probe import ProbePass
from pcn_dist.pickling import picklable

# What a model raises when its inputs do not suit it.
MODEL_ERRORS = (RuntimeError, TypeError, ValueError, IndexError, AssertionError)

# Longer sequences are tried at two short lengths, since a large language model would take minutes on a CPU.
_LONGEST_TRIED = 64
_SHORT_LENGTHS = (11, 13)

# Beginnings of the names of autograd's nodes. After the first kind, the classes still lie along the same axis. After
# the second, probabilities are still probabilities.
_KEEP_AXES = ("View", "UnsafeView", "Add", "Mul", "Div", "Upsample", "ToCopy", "Slice", "Alias", "Clone", "Tanh")
_KEEP_PROBABILITIES = (
    *("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Permute", "Transpose", "TBackward", "Expand"),
    *("Slice", "Select", "Index", "Cat", "Stack", "Alias", "Clone", "ToCopy", "Clamp"),
    *("Mean", "Max", "Amax", "Upsample", "AvgPool", "AdaptiveAvgPool"),
)


@picklable
@dataclass
class ModuleInfo:
    """What trial passes show of a model, with latents at some of its modules."""

    short_example: Example  # the cheapest on which the model was seen to run
    # For each module with latents, and each of its outputs that has one, the axis of the samples. None where they are
    # folded into another axis, as when a block sees samples times choices.
    axes: dict[str, dict[int, int | None]] = field(default_factory=dict)
    flaws: dict[str, str] = field(default_factory=dict)  # why a module can have no latent
    shapes: dict[str, Shape] = field(default_factory=dict)  # of one sample of each module's first latent, and the label
    reads: dict[str, list[str]] = field(default_factory=dict)  # the latents that each prediction reads
    weights: dict[str, list[str]] = field(default_factory=dict)  # the names of each prediction's parameters
    last_operation: str = ""  # such as Addmm or Sigmoid
    last_features: int | None = None  # of the last linear or convolutional layer
    softmax_axis: int | None = None
    losses: dict[str, torch.Tensor] = field(default_factory=dict)  # that the model returns beside its output

    @property
    def sample_axes(self) -> dict[str, dict[int, int]] | None:
        """`axes`, or None if any latent's samples cannot be told apart."""
        known = {
            name: {index: axis for index, axis in axes.items() if axis is not None} for name, axes in self.axes.items()
        }
        return known if known == self.axes else None

    def folded_modules(self) -> list[str]:
        """Return the modules in none of whose outputs the samples can be told apart."""
        return [name for name, axes in self.axes.items() if all(axis is None for axis in axes.values())]


class _NeedsWholeLength(Exception):
    """A shape does not follow from those at the two short lengths."""


def describe(model: nn.Module, example: Example, names: Sequence[str]) -> ModuleInfo:
    """Describe a model with latents at those of `names` that can have one. Two batch sizes show where samples lie."""
    two = example.rows([0, 1])
    three = example.rows([0, 1, 0])
    length = example.token_length
    if length is not None and length > _LONGEST_TRIED:
        try:
            return _compare(model, two.cropped(_SHORT_LENGTHS[0]), three.cropped(_SHORT_LENGTHS[1]), names, length)
        except (_NeedsWholeLength, *MODEL_ERRORS):
            pass
    return _compare(model, two, three, names, None)


def describe_whole(model: nn.Module, example: Example, names: Sequence[str]) -> ModuleInfo:
    """Describe a model whose batch cannot be cut into samples, as a graph cannot be cut into its nodes."""
    info = ModuleInfo(example)
    probe = ProbePass(model, example, names)
    _check_first_axis(probe, example.samples)
    used = probe.used_outputs()
    for (name, index), prediction in probe.predictions:
        if (name, index) in used:
            info.axes.setdefault(name, {})[index] = None
            info.shapes.setdefault(name, tuple(prediction.shape[1:]))
    info.shapes[LABEL] = tuple(probe.output.shape[1:])
    return _completed(info, model, names, probe.called)


def _compare(model: nn.Module, two: Example, three: Example, names: Sequence[str], length: int | None) -> ModuleInfo:
    """Describe a model by passes on two samples and on three. `length` is the true one, if those are cropped."""
    info = ModuleInfo(two)
    small = ProbePass(model, two, names)
    large = ProbePass(model, three, names)
    _check_first_axis(large, 3)
    _check_first_axis(small, 2)
    used = small.used_outputs()
    large_shapes = {output: prediction.shape for output, prediction in reversed(large.predictions)}
    for (name, index), prediction in small.predictions:
        if (name, index) not in used or index in info.axes.get(name, {}):
            continue
        small_shape = prediction.shape
        large_shape = large_shapes.get((name, index), small_shape)
        sides = _true_sides(small_shape, large_shape, length)
        if small_shape == large_shape:
            info.flaws[name] = (
                f"gives the shape {list(small_shape)} for 2 samples and for 3, so no one axis tells its samples apart. "
                "Name a module around it"
            )
            continue
        # The samples lie along the one axis that grew from 2 to 3.
        candidates = [axis for axis, pair in enumerate(zip(small_shape, large_shape, strict=False)) if pair == (2, 3)]
        axis = candidates[0] if len(candidates) == 1 else None
        info.axes.setdefault(name, {})[index] = axis
        # A module's shape is that of its first output whose samples can be told apart, or else of its first.
        if axis is not None and all(other is None for key, other in info.axes[name].items() if key != index):
            info.shapes[name] = (*sides[:axis], *sides[axis + 1 :])
        info.shapes.setdefault(name, sides[1:])
    _drop_folded_side_outputs(info)
    info.shapes[LABEL] = _true_sides(small.output.shape, large.output.shape, length)[1:]
    return _completed(info, model, names, small.called)


def _true_sides(small: torch.Size, large: torch.Size, length: int | None) -> Shape:
    """Return the shape for two samples at the true length, from those of the two trial passes.

    A *side* is the length of one axis.
    """
    if length is None:
        return tuple(small)
    sides = []
    for pair in zip(small, large, strict=True):
        if pair == _SHORT_LENGTHS:
            sides.append(length)
        elif pair == (2, 3) or pair[0] == pair[1]:
            sides.append(pair[0])
        else:
            raise _NeedsWholeLength
    return tuple(sides)


def _drop_folded_side_outputs(info: ModuleInfo) -> None:
    """Where some output of a module shows its samples, give the others no latent: they would couple all samples."""
    for name in info.axes.keys() - info.folded_modules():
        info.axes[name] = {index: axis for index, axis in info.axes[name].items() if axis is not None}


def _check_first_axis(probe: ProbePass, samples: int) -> None:
    if probe.output.shape[:1] != (samples,):
        raise InputError(
            f"The model's output has the shape {list(probe.output.shape)} for {samples} samples. The first axis of its "
            "input and of its output must hold the samples. Wrap the model in a module that moves them there. "
            + USE_THE_LOSS
        )


def _completed(info: ModuleInfo, model: nn.Module, names: Sequence[str], called: set[str]) -> ModuleInfo:
    """Add what one more pass shows, which is cut at the latents alone."""
    for name in names:
        if name in info.axes:
            info.flaws.pop(name, None)
        elif name not in called:
            info.flaws[name] = "is never called, so its hook never fires. Name a module around it, or those inside it"
        else:
            info.flaws.setdefault(name, "gives no real numbers with a gradient that reach the output. Leave it out")
    latents = {(name, index) for name, axes in info.axes.items() for index in axes}
    probe = ProbePass(model, info.short_example, names, latents)
    _find_owners(info, model, probe)
    info.last_features = probe.last_features
    info.losses = {name: loss.detach() for name, loss in probe.losses.items()}
    _find_last_operation(info, probe.output.grad_fn)
    return info


def _find_owners(info: ModuleInfo, model: nn.Module, probe: ProbePass) -> None:
    """Note the latents that each prediction reads, and the weights that it uses."""
    weights = dict(model.named_parameters())
    predictions = [(name, prediction) for (name, _), prediction in probe.predictions]
    for name, prediction in [*predictions, (LABEL, probe.output)]:
        leaves = probe.leaves_under(prediction)
        sources = [source for cut, (source, _) in probe.cuts.items() if cut in leaves]
        keys = [key for key, weight in weights.items() if weight in leaves]
        info.reads[name] = list(dict.fromkeys(info.reads.get(name, []) + sources))
        info.weights[name] = list(dict.fromkeys(info.weights.get(name, []) + keys))


def _find_last_operation(info: ModuleInfo, last_node: Any) -> None:
    """Note whether the output holds probabilities, or else which layer made it."""
    if _kind_of(last_node) in ("Softmax", "LogSoftmax"):
        info.softmax_axis = torch_private.softmax_axis(last_node)
    squashing = _kind_of(_first_node_not_of(last_node, _KEEP_PROBABILITIES))
    layer = _kind_of(_first_node_not_of(last_node, _KEEP_AXES))
    if squashing in ("Softmax", "Sigmoid"):
        info.last_operation = squashing
    elif layer not in ("Softmax", "Sigmoid"):  # whose result has been scaled or shifted, and is no probability
        info.last_operation = layer


def _first_node_not_of(node: Any, kinds: tuple[str, ...]) -> Any:
    """Follow the graph down from a node, by each one's first input, past the nodes of these kinds."""
    while node is not None and node.name().startswith(kinds) and not node.name().startswith("Addmm"):
        node = node.next_functions[0][0]
    return node


def _kind_of(node: Any) -> str:
    return "" if node is None else node.name().partition("Backward")[0]
