"""Chooses the modules whose outputs become latents: those that `at` names, or else the model's repeated blocks."""

import difflib
from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

import torch
from torch import nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError

At = str | nn.Module | Sequence[str | nn.Module]

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)


def unwrap_model(model: nn.Module) -> nn.Module:
    """Return the model inside any wrappers of DDP and `torch.compile`, whose names `at` leaves out."""
    while True:
        model = torch_private.without_compile(model)
        if not isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            return model
        model = model.module


def named_by(model: nn.Module, at: At) -> list[str]:
    """Return the names of the modules that `at` lists. In a pattern, `*` stands for one part of a name."""
    modules = {name: module for name, module in model.named_modules() if name}
    name_of = {module: name for name, module in modules.items()}
    names = []
    for entry in entries_of(at):
        if isinstance(entry, str):
            names += _matching(model, list(modules), entry)
        elif isinstance(entry, nn.Module) and entry in name_of:
            names.append(name_of[entry])
        else:
            raise InputError(
                f"at lists a {type(entry).__name__} that is no module inside the model. Give modules, or their names."
            )
    if not names:
        raise InputError("at is empty, so the model would have no latent. Name some of its modules.")
    return _with_hooks(model, list(dict.fromkeys(names)))


def fits(name: str, pattern: str) -> bool:
    """Whether a module's name fits a pattern, part by part."""
    parts = name.split(".")
    wanted = pattern.split(".")
    return len(parts) == len(wanted) and all(map(fnmatchcase, parts, wanted))


def default_blocks(model: nn.Module) -> list[str]:
    """Return the names of the modules that get a latent when `at` is unset, without running the model."""
    for names in _block_guesses(model):
        if names:
            return _with_hooks(model, names)
    for names in _levels(model):
        if len(names) > 1:
            return _with_hooks(model, names[:-1])  # the last is taken to give the output
    raise no_blocks_error(model)


def guesses(model: nn.Module) -> Iterator[list[str]]:
    """Yield lists of modules that might get latents, the best first, for a caller that can try them."""
    yield from _block_guesses(model)
    yield from _levels(model)


def check_is_not_scripted(model: nn.Module) -> None:
    """Refuse a model that TorchScript has compiled as a whole."""
    if isinstance(model, torch.jit.ScriptModule):
        raise _scripted_error("the model")


def is_sequential(model: nn.Module) -> bool:
    """Whether a model calls its children in turn, and does nothing else."""
    return type(model).forward is nn.Sequential.forward


def layer_ends(model: nn.Module, *, began_before: bool = False, goes_on: bool = False) -> list[str]:
    """Return the last child of each layer of a `Sequential` that another layer follows.

    As in `from_sequential`, a layer ends where the next child with weights begins. If the model is one stage of
    several, its first layer may have begun before it, and another may go on right after it.
    """
    name_of = {module: name for name, module in model.named_modules()}
    children = torch_private.children_with_repeats(model)
    beginnings = [index for index, child in enumerate(children) if has_weights(child)]
    if goes_on:
        beginnings.append(len(children))
    return list(
        dict.fromkeys(name_of[children[index - 1]] for index in beginnings[0 if began_before else 1 :] if index)
    )


def count_blocks(model: nn.Module) -> Counter[str]:
    """Return how many blocks of each class stand in a model's containers. With none, the model counts."""
    return Counter(_class_of(block).__qualname__ for block in _standing_blocks(model).values())


def repeated_blocks(model: nn.Module, counts: Counter[str]) -> list[str]:
    """Return the names of those blocks of `count_blocks` whose class has a count above 1."""
    names = [name for name, block in _standing_blocks(model).items() if counts[_class_of(block).__qualname__] > 1]
    return _outermost(names)


def no_blocks_error(model: nn.Module) -> InputError:
    """Return the error for a model in which no guess finds a latent."""
    return InputError(
        f"{type(model).__name__} has no inner module that can have a latent, so training it would be plain backprop. "
        "Split it into modules, or name them with at=."
    )


def _with_hooks(model: nn.Module, names: list[str]) -> list[str]:
    """Return the names, or raise if TorchScript hides one of their modules from hooks."""
    for name in names:
        parent = model.get_submodule(name.rpartition(".")[0])
        is_scripted = isinstance(model.get_submodule(name), torch.jit.RecursiveScriptModule)
        if is_scripted or isinstance(parent, torch.jit.ScriptModule):
            raise _scripted_error(name)
    return names


def _scripted_error(name: str) -> InputError:
    return InputError(
        f"TorchScript has compiled {name}, which therefore runs no hook and can have no latent. Pass the model as it "
        "was before it was scripted or traced. torch.compile works."
    )


def entries_of(at: At) -> Sequence[str | nn.Module]:
    """Return `at` as a list. A container, such as a `ModuleList`, stands for its children."""
    if isinstance(at, _CONTAINERS):
        return list(at.children())
    if isinstance(at, str | nn.Module):
        return [at]
    return at


def _matching(model: nn.Module, names: list[str], pattern: str) -> list[str]:
    """Return the names that fit a pattern, or raise if none does."""
    matches = [name for name in names if fits(name, pattern)]
    if not matches:
        near = difflib.get_close_matches(pattern, names, n=4, cutoff=0.5) or dict(model.named_children())
        raise InputError(
            f"at: {pattern!r} matches no module of the model. Its names include {', '.join(near)}, and * stands for "
            "one part of a name."
        )
    return matches


def _block_guesses(model: nn.Module) -> Iterator[list[str]]:
    """Yield the layers of a `Sequential`, then the repeated blocks that stand in a container, and then any."""
    check_is_not_scripted(model)
    if is_sequential(model):
        yield layer_ends(model)
    blocks = [module for module in model.modules() if module is not model and _is_block(module)]
    contained = {child for module in model.modules() if isinstance(module, _CONTAINERS) for child in module.children()}
    name_of = {module: name for name, module in model.named_modules()}
    for candidates in ([block for block in blocks if block in contained], blocks):
        counts = Counter(map(_class_of, candidates))
        yield _outermost([name_of[block] for block in candidates if counts[_class_of(block)] > 1])


def _standing_blocks(model: nn.Module) -> dict[str, nn.Module]:
    contained = {child for module in model.modules() if isinstance(module, _CONTAINERS) for child in module.children()}
    blocks = {name: module for name, module in model.named_modules() if module in contained and _is_block(module)}
    return blocks or ({"": model} if _is_block(model) else {})


def _levels(model: nn.Module) -> Iterator[list[str]]:
    """Yield the model's children that have weights, then their children, and so on."""
    name_of = {module: name for name, module in model.named_modules()}
    level = list(_callable_children(model))
    while level:
        yield [name_of[module] for module in level]
        level = [child for module in level for child in _callable_children(module)]


def _outermost(names: list[str]) -> list[str]:
    """Drop the modules that lie inside another of the list, which has parents before their children."""
    kept: list[str] = []
    for name in names:
        if not kept or not name.startswith(f"{kept[-1]}."):
            kept.append(name)
    return kept


def _class_of(module: nn.Module) -> type:
    """Return a module's class as it was before FSDP2, which gives each sharded module a subclass of its own."""
    return next(kind for kind in type(module).__mro__ if not kind.__name__.startswith("FSDP"))


def _is_block(module: nn.Module) -> bool:
    """Whether a module is a *block*: no mere container, and with a child that has weights."""
    return _class_of(module) not in _CONTAINERS and any(map(has_weights, module.children()))


def has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def _callable_children(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the children that have weights. A `ModuleList` or `ModuleDict` is never called, so its own stand in."""
    for child in filter(has_weights, module.children()):
        if isinstance(child, nn.ModuleList | nn.ModuleDict):
            yield from _callable_children(child)
        else:
            yield child
