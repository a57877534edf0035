"""Which modules get a latent: those that `at` names, or else the model's repeated blocks."""

import difflib
from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from torch import nn

from pcn_dist.errors import InputError

At = str | nn.Module | Sequence[str | nn.Module]

_LISTS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)


def named(model: nn.Module, at: At) -> list[str]:
    modules = {name: module for name, module in model.named_modules() if name}
    names, found = {module: name for name, module in modules.items()}, list[str]()
    is_one = isinstance(at, str) or (isinstance(at, nn.Module) and not isinstance(at, _LISTS))
    for entry in [at] if is_one else at.children() if isinstance(at, nn.Module) else at:
        if not isinstance(entry, str):
            if not isinstance(entry, nn.Module) or entry not in names:
                raise InputError(
                    f"at lists a {type(entry).__name__} that is no module inside the model. Give modules, or their names."
                )
            found.append(names[entry])
            continue
        matches = [name for name in modules if _matches(name, entry)]
        near = difflib.get_close_matches(entry, modules, 4, 0.5) or [name for name, _ in model.named_children()]
        if not matches:
            raise InputError(
                f"at: {entry!r} matches no module of the model. Its names include {', '.join(near)}, and * stands for "
                "one part of a name."
            )
        found += matches
    return list(dict.fromkeys(found))


def guesses(model: nn.Module) -> Iterator[list[str]]:
    """The best first. One is passed over if none of its modules can have a latent."""
    names = {module: name for name, module in model.named_modules()}
    if type(model).forward is nn.Sequential.forward:  # as `from_sequential` groups it
        children = list(model._modules.values())
        initial = [index for index, child in enumerate(children) if child is not None and _has_weights(child)]
        yield list(dict.fromkeys(names[children[start - 1]] for start in initial[1:]))
    blocks = [m for m in names if type(m) not in _LISTS and any(map(_has_weights, m.children())) and m is not model]
    listed = {child for module in names if isinstance(module, _LISTS) for child in module.children()}
    for candidates in ([block for block in blocks if block in listed], blocks):
        counts = Counter(map(type, candidates))
        repeated = [names[block] for block in candidates if counts[type(block)] > 1]
        yield [name for name in repeated if not any(name.startswith(f"{other}.") for other in repeated)]
    level = [model]
    while level := [child for module in level for child in _called_children(module)]:
        yield [names[module] for module in level]


def _matches(name: str, pattern: str) -> bool:
    parts, patterns = name.split("."), pattern.split(".")
    return len(parts) == len(patterns) and all(map(fnmatchcase, parts, patterns))


def _has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def _called_children(module: nn.Module) -> Iterator[nn.Module]:
    for child in filter(_has_weights, module.children()):
        yield from _called_children(child) if isinstance(child, nn.ModuleList | nn.ModuleDict) else [child]
