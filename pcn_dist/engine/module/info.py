"""What a few forward passes on the example tell of a model."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from pcn_dist.engine.module import calling
from pcn_dist.errors import InputError
from pcn_dist.inference.model_state import preserve_rng_and_buffers
from pcn_dist.inference.nodes import LABEL, Shape

# A module's name, and which tensor of its output.
Output = tuple[str, int]

_KEEP_AXES = ("View", "UnsafeView", "Add", "Mul", "Div", "Upsample", "ToCopy", "Slice", "Alias", "Clone", "Tanh")


@dataclass(frozen=True)
class Example:
    fixed: Mapping[str, Tensor]
    keywords: Mapping[str, Any]

    def rows(self, numbers: Sequence[int], device: torch.device) -> "Example":
        fixed = {name: x[[number % len(x) for number in numbers]].to(device) for name, x in self.fixed.items()}
        return Example(fixed, {k: v.to(device) if isinstance(v, Tensor) else v for k, v in self.keywords.items()})


@dataclass
class Survey:
    axes: dict[str, dict[int, int]] = field(default_factory=dict)  # of the samples, in each output with a latent
    flaws: dict[str, str] = field(default_factory=dict)  # why a module can have no latent
    shapes: dict[str, Shape] = field(default_factory=dict)  # of one sample of each module's first latent, and the label
    reads: dict[str, list[str]] = field(default_factory=dict)  # by prediction
    weights: dict[str, list[str]] = field(default_factory=dict)
    constant: list[str] = field(default_factory=list)  # the outermost modules that end before any latent has a say
    overwritten: set[str] = field(default_factory=set)  # those of them whose output the model then writes to
    last_operation: str = ""
    softmax_axis: int | None = None


class _Watch:
    """One forward pass, with the graph cut at each of the outputs that `wanted` admits."""

    def __init__(self, model: nn.Module, example: Example, names: Sequence[str], wanted: set[Output] | None) -> None:
        self.predictions: list[tuple[Output, Tensor]] = []
        self.cuts: dict[Tensor, Output] = {}
        self.called: set[str] = set()
        self.constant: list[str] = []
        self.versions: list[tuple[str, Tensor, int]] = []
        self._names, self._wanted = set(names), wanted
        with contextlib.ExitStack() as hooks:
            for name, module in model.named_modules():
                hooks.enter_context(module.register_forward_hook(partial(self._see, name)))
            self.output = calling.call(model, example.fixed, example.keywords)

    def _see(self, name: str, module: nn.Module, arguments: Any, output: Any) -> Any:
        self.called.add(name)
        if not self.cuts:
            self.constant.append(name)
            self.versions += [(name, part, part._version) for part in tree_leaves(output) if isinstance(part, Tensor)]
        if name not in self._names:
            return None
        parts, structure = tree_flatten(output)
        for number, part in enumerate(parts):
            is_handed_on = len(parts) > 1 and any(part is argument for argument in tree_leaves(arguments))
            is_wanted = self._wanted is None or (name, number) in self._wanted
            if isinstance(part, Tensor) and part.is_floating_point() and is_wanted and not is_handed_on:
                cut = part.detach().requires_grad_()
                self.predictions.append(((name, number), part))
                self.cuts[cut], parts[number] = (name, number), cut.clone()
        return tree_unflatten(parts, structure)

    def used(self) -> set[Output]:
        """Those that reach the model's output."""
        predicted = dict(zip(self.cuts, (prediction for _, prediction in self.predictions), strict=True))
        reached, waiting = set[Tensor](), [self.output]
        while waiting:
            new = (calling.leaves_under(waiting.pop()) & predicted.keys()) - reached
            reached |= new
            waiting += [predicted[cut] for cut in new]
        return {self.cuts[cut] for cut in reached}


def survey(model: nn.Module, example: Example, names: Sequence[str]) -> Survey:
    """With latents at those of `names` that can have one. Two batch sizes show which axis holds the samples."""
    found, device = Survey(), next(model.parameters()).device
    two, three = example.rows([0, 1], device), example.rows([0, 1, 0], device)
    with _recording(model):
        with _trying(model):
            small = _Watch(model, two, names, None)
        with _trying(model):
            large = _Watch(model, three, names, None)
        if (small.output.shape[:1], large.output.shape[:1]) != ((2,), (3,)):
            raise InputError(
                f"The model's output has the shape {list(large.output.shape)} for 3 samples. The first axis of its input "
                "and of its output must hold the samples. Wrap the model in a module that moves them there."
            )
        _find_axes(found, names, small, large)
        with _trying(model):
            cut = _Watch(model, two, names, {(name, number) for name, axes in found.axes.items() for number in axes})
    _find_owners(found, model, cut)
    found.constant = [n for n in dict.fromkeys(cut.constant) if n and not any(_is_in(n, o) for o in cut.constant)]
    found.overwritten = {name for name, part, version in cut.versions if part._version != version}
    found.shapes[LABEL] = tuple(small.output.shape[1:])
    _find_last_operation(found, cut)
    return found


def _find_axes(found: Survey, names: Sequence[str], small: _Watch, large: _Watch) -> None:
    used, others = small.used(), dict(reversed(large.predictions))
    for (name, number), part in small.predictions:
        if (name, number) not in used or number in found.axes.get(name, {}):
            continue
        sides = zip(part.shape, others.get((name, number), part).shape, strict=False)
        axes = [axis for axis, pair in enumerate(sides) if pair == (2, 3)]
        if len(axes) == 1:
            found.axes.setdefault(name, {})[number] = axes[0]
            found.shapes.setdefault(name, tuple(part.movedim(axes[0], 0).shape[1:]))
        else:
            found.flaws[name] = (
                f"gives the shape {list(part.shape)} for 2 samples and {list(others.get((name, number), part).shape)} "
                "for 3, so no one axis tells its samples apart. Name a module around it"
            )
    for name in names:
        if name in found.axes:
            found.flaws.pop(name, None)
        elif name not in small.called:
            found.flaws[name] = "is never called, so its hook never fires. Name a module around it, or those inside it"
        else:
            found.flaws.setdefault(name, "gives no real numbers with a gradient that reach the output. Leave it out")


def _find_owners(found: Survey, model: nn.Module, watch: _Watch) -> None:
    for name, prediction in [*((name, part) for (name, _), part in watch.predictions), (LABEL, watch.output)]:
        leaves = calling.leaves_under(prediction)
        reads = [source for cut, (source, _) in watch.cuts.items() if cut in leaves]
        weights = [key for key, weight in model.named_parameters() if weight in leaves]
        found.reads[name] = list(dict.fromkeys(found.reads.get(name, []) + reads))
        found.weights[name] = list(dict.fromkeys(found.weights.get(name, []) + weights))


def _find_last_operation(found: Survey, watch: _Watch) -> None:
    node: Any = watch.output.grad_fn
    if node is not None and node.name().startswith(("Softmax", "LogSoftmax")):
        found.softmax_axis = (node._saved_dim + 2**63) % 2**64 - 2**63  # it is kept without a sign
    while node is not None and node.name().startswith(_KEEP_AXES) and not node.name().startswith("Addmm"):
        node = node.next_functions[0][0]
    is_itself = node is watch.output.grad_fn or not (node and node.name().startswith(("Softmax", "Sigmoid")))
    found.last_operation = node.name().partition("Backward")[0] if node is not None and is_itself else ""


@torch.no_grad()
def moving_buffers(model: nn.Module, example: Example) -> list[str]:
    """Those that a pass in training mode changes, as it does batch norm's statistics."""
    before, example = dict(model.named_buffers()), example.rows([0, 1], next(model.parameters()).device)
    with calling.in_mode(model, True), _trying(model):
        calling.call(model, example.fixed, example.keywords)
        after = dict(model.named_buffers())
    moved = {n for n, b in before.items() if n in after and after[n].shape == b.shape and not torch.equal(after[n], b)}
    norms = {name for name, module in model.named_modules() if isinstance(module, nn.modules.batchnorm._NormBase)}
    return [name for name in before if name in moved or name.rpartition(".")[0] in norms]


@torch.no_grad()
def mixes_samples(model: nn.Module, example: Example) -> bool:
    """Whether anything but batch norm lets one sample change another's output."""
    outputs = []
    for rows in ([0, 1], [0, 0]):
        own = example.rows(rows, next(model.parameters()).device)
        with calling.in_mode(model, False), _trying(model):
            outputs.append(calling.call(model, own.fixed, own.keywords)[0])
    return outputs[0].shape == outputs[1].shape and not is_close(*outputs)


@torch.no_grad()
def sees_later_tokens(model: nn.Module, example: Example) -> bool:
    """Whether the first half of a sample's output changes with the second half of its tokens."""
    own, outputs = example.rows([0, 1], next(model.parameters()).device), []
    ((name, tokens),) = own.fixed.items()
    half = tokens.shape[1] // 2
    for changed in (tokens, torch.cat([tokens[:, :half], (tokens[:, half:] == 0).long()], dim=1)):
        with calling.in_mode(model, False), _trying(model):
            outputs.append(calling.call(model, {name: changed}, own.keywords)[:, :half])
    return bool(half) and not is_close(*outputs)


def is_close(a: Tensor, b: Tensor) -> bool:
    return torch.allclose(a, b, rtol=1e-3, atol=1e-3 * float(a.nan_to_num(0, 0, 0).abs().mean()), equal_nan=True)


@contextlib.contextmanager
def _trying(model: nn.Module) -> Iterator[None]:
    with preserve_rng_and_buffers(model, next(model.parameters()).device), calling.plain_paths():
        yield


@contextlib.contextmanager
def _recording(model: nn.Module) -> Iterator[None]:
    """A graph of all weights, frozen or not, that holds no activations."""
    frozen = [weight for weight in model.parameters() if weight.is_floating_point() and not weight.requires_grad]
    try:
        for weight in frozen:
            weight.requires_grad_()
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
            yield
    finally:
        for weight in frozen:
            weight.requires_grad_(False)


def _is_in(name: str, other: str) -> bool:
    return name.startswith(f"{other}.")
