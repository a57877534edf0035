"""Finds a model's chain of links, and what each link uses and costs. The package's docstring defines the terms."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.loss import choice
from pcn_dist.module import calling
from pcn_dist.module.fsdp.paging import AfterEachCall
from pcn_dist.module.fsdp.units import weights_used
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.probe import trial


@dataclass
class Chain:
    """What a trial pass shows. A *place* is the number of a link. What runs before or after all takes the nearest."""

    links: list[str]
    inputs: list[Tensor] = field(default_factory=list)  # of each link, on the meta device
    work: list[int] = field(default_factory=list)  # the floating-point operations at each place
    weight_places: defaultdict[Tensor, set[int]] = field(default_factory=lambda: defaultdict(set))
    latent_places: defaultdict[str, set[int]] = field(default_factory=lambda: defaultdict(set))


def not_a_chain(model: nn.Module, reason: str) -> InputError:
    """Return the error for a model that cannot be cut into stages."""
    return InputError(
        f"learning.sync stages needs a model whose blocks form a chain, and {type(model).__name__} is none: {reason}. "
        "learning.sync fsdp spreads any model."
    )


def links_of(model: nn.Module) -> list[str]:
    """Return the names of a `Sequential`'s children, or else of the model's repeated blocks."""
    if choice.is_sequential(model):
        if len(torch_private.children_with_repeats(model)) > len(list(model.children())):
            raise not_a_chain(model, "one of its modules stands in it twice")
        return [name for name, _ in model.named_children()]
    try:
        blocks = choice.default_blocks(model)
    except InputError:
        raise not_a_chain(model, "it has no blocks") from None
    parents = list(dict.fromkeys(name.rpartition(".")[0] for name in blocks))
    container = model.get_submodule(parents[0])
    if len(parents) > 1:
        raise not_a_chain(model, f"its blocks stand in several lists, such as {parents[0]} and {parents[1]}")
    if not isinstance(container, nn.Sequential | nn.ModuleList):
        raise not_a_chain(model, "it has no list of repeated blocks")
    return [f"{parents[0]}.{name}" for name, _ in container.named_children()]


@torch.no_grad()
def find_chain(network: HookedNetwork) -> Chain:
    """Make a trial pass, and raise an `InputError` unless it hands one tensor from each link to the next."""
    model = network.model
    chain = Chain(links_of(model))
    example = network.info.short_example.to(next(model.parameters()).device)
    counter = FlopCounterMode(display=False)
    totals = []  # of the work, as each link begins
    last_output: list[Any] = []

    def place() -> int:
        return max(len(chain.inputs) - 1, 0)

    def enter(number: int, module: nn.Module, args: Sequence[Any]) -> None:
        name = chain.links[number]
        if number != len(chain.inputs):
            raise not_a_chain(model, f"it calls {name} out of turn, or more than once")
        if not (args and isinstance(args[0], Tensor) and args[0].shape[:1] == (example.samples,)):
            raise not_a_chain(model, f"the first argument of {name} is no tensor with a row for each sample")
        if number and (args[0] is not last_output.pop() or not args[0].is_floating_point()):
            raise not_a_chain(
                model, f"{name} does not take just the tensor of real numbers that the block before gives"
            )
        chain.inputs.append(torch.empty_like(args[0], device="meta"))
        totals.append(counter.get_total_flops())

    def note_weights(function: Any, arguments: Sequence[Any], result: Any) -> Any:
        for weight in weights_used(arguments, result):
            chain.weight_places[weight].add(place())
        return result

    def check_statistics(name: str, *_: Any) -> None:
        if not chain.inputs:  # every stage runs what comes before the links
            raise not_a_chain(model, f"{name} keeps running statistics, and comes before the blocks")

    moving = set(network.statistics.buffers())
    with trial(model), contextlib.ExitStack() as hooks:
        for number, name in enumerate(chain.links):
            link = model.get_submodule(name)
            hooks.enter_context(link.register_forward_pre_hook(partial(enter, number)))
            hooks.enter_context(link.register_forward_hook(lambda _, __, output: last_output.append(output)))
        for name, module in model.named_modules():
            if not moving.isdisjoint(module.buffers(recurse=False)):
                hooks.enter_context(module.register_forward_hook(partial(check_statistics, name)))
            if name in network.latents:
                places = chain.latent_places[name]
                hooks.enter_context(module.register_forward_hook(lambda *_, places=places: places.add(place())))
        with counter, AfterEachCall(note_weights):
            calling.call(model, example.fixed, example.keywords)
    if len(chain.inputs) < len(chain.links):
        raise not_a_chain(model, f"it does not call {chain.links[len(chain.inputs)]}")

    ends = [*totals[1:], counter.get_total_flops()]
    chain.work = [end - start for start, end in zip([0, *ends], ends, strict=False)]
    return chain
