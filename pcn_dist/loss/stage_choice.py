"""Chooses the latents of a model that is cut into stages, so that they lie where they would in the whole model."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.loss import choice

WHOLE = ""  # the name of a stage's own module


class _Outline(NamedTuple):
    """What the other ranks need to know of a stage."""

    number: int
    blocks: Counter[str]  # by class
    names: list[str]  # of its modules
    begins_layer: bool  # False for a `Sequential` that begins with the activation of the layer before
    is_traced: bool

    @classmethod
    def of(cls, number: int, model: nn.Module) -> "_Outline":
        names = [name for name, _ in model.named_modules()]
        begins_layer = not choice.is_sequential(model) or choice.has_weights(next(model.children(), model))
        return cls(number, choice.count_blocks(model), names, begins_layer, isinstance(model, torch.fx.GraphModule))


def choose_stage_latents(models: dict[int, nn.Module], at: choice.At | None, group: Any) -> dict[int, list[str]]:
    """Return the names of the modules with latents, for every stage of the pipeline. Every rank must call this.

    Args:
        models: The modules of this rank's stages, by their numbers.
        at: Modules, or names within a stage. Each may lie in any stage. None takes the blocks that are repeated.
        group: The process group of the pipeline.
    """
    own = [_Outline.of(number, model) for number, model in models.items()]
    outlines = sorted(outline for outlines in _from_all(own, group) for outline in outlines)
    if at is None:
        if any(outline.is_traced for outline in outlines):
            raise InputError("Traced stages have lost their blocks' classes. Name the blocks, as with at='layers.*'.")
        chosen = {number: _default(model, number, outlines) for number, model in models.items()}
    else:
        entries = choice.entries_of(at)
        all_names = [name for outline in outlines for name in outline.names if name]
        for pattern in (entry for entry in entries if isinstance(entry, str)):
            if not any(choice.fits(name, pattern) for name in all_names):
                raise InputError(
                    f"at: {pattern!r} matches no module of any stage. They have {', '.join(all_names[:8])}."
                )
        chosen = {number: _named(model, entries) for number, model in models.items()}

    latents = {number: names for of_rank in _from_all(chosen, group) for number, names in of_rank.items()}
    if not any(latents.values()):
        raise InputError("No stage has a latent, so training would be plain backprop. Name some modules with at=.")
    return latents


def _default(model: nn.Module, number: int, outlines: Sequence[_Outline]) -> list[str]:
    """Return the ends of a `Sequential`'s layers, or else the blocks whose class the whole model repeats."""
    is_last = number == len(outlines) - 1
    if choice.is_sequential(model):
        goes_on = not is_last and outlines[number + 1].begins_layer
        return choice.layer_ends(model, began_before=number > 0, goes_on=goes_on)
    names = choice.repeated_blocks(model, sum((outline.blocks for outline in outlines), Counter[str]()))
    return names or ([] if is_last else [WHOLE])


def _named(model: nn.Module, entries: Sequence[str | nn.Module]) -> list[str]:
    def is_named(name: str, module: nn.Module) -> bool:
        return any(name and choice.fits(name, e) if isinstance(e, str) else e is module for e in entries)

    return [name for name, module in model.named_modules() if is_named(name, module)]


def _from_all(value: Any, group: Any) -> list[Any]:
    values = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group=group)
    return values
