"""Cuts a chain into stages that take about equally long. The package's docstring defines the terms."""

import bisect
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.module import calling, trials
from pcn_dist.module.fsdp.twins import replace_weights
from pcn_dist.module.info import MODEL_ERRORS
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.probe import trial
from pcn_dist.module.stages.chain import Chain, find_chain, not_a_chain
from pcn_dist.module.stages.running import run_stage, unknown

# How much a stage's share of the weights counts beside its share of the work. An embedding takes no work to speak of,
# but it does take memory and the optimizer's time.
_WEIGHTS_COUNT = 0.2
_NEARLY_MAXIMUM = 16  # the sum of the costs to this power is least about where the largest cost is


class Edge(NamedTuple):
    """The form of what one stage hands to the next."""

    shape: tuple[int, ...]  # of one sample
    has_tokens: bool  # whether its first axis has as many entries as the input has tokens
    order: tuple[int, ...]  # of the axes in memory

    def shape_for(self, inputs: Tensor) -> tuple[int, ...]:
        """Return its shape for a micro-batch with these inputs."""
        return (*inputs.shape[:2], *self.shape[1:]) if self.has_tokens else (len(inputs), *self.shape)

    def flattened(self, values: Tensor) -> Tensor:
        """Return the values as a vector, in the order in which they lie in memory."""
        return values.permute(self.order).reshape(-1)

    def unflattened(self, vector: Tensor, inputs: Tensor) -> Tensor:
        """Undo `flattened`, for a micro-batch with these inputs. The vector may go on past the values."""
        shape = torch.Size(self.shape_for(inputs))
        in_memory = vector[: shape.numel()].view([shape[axis] for axis in self.order])
        return in_memory.permute([self.order.index(axis) for axis in range(len(shape))])


@dataclass(frozen=True)
class Layout:
    """Which stage has what."""

    links: list[str]
    bounds: list[int]  # the number of each stage's first link, and then the number of links
    edges: list[Edge]  # after each stage but the last
    holders: dict[str, tuple[int, ...]]  # the stages of each weight. Only a tied one has several.
    latents: list[list[str]]  # of each stage
    shares: list[float]  # of the work, for each stage

    @property
    def stages(self) -> int:
        return len(self.bounds) - 1

    def links_of(self, stage: int) -> range:
        """Return the numbers of a stage's links."""
        return range(self.bounds[stage], self.bounds[stage + 1])


def cut(network: HookedNetwork, stages: int, steps: int) -> Layout:
    """Return a network's layout for so many stages and steps of inversion, after checking it on the example."""
    model = network.model
    chain = find_chain(network)
    work: list[float] = list(chain.work)
    first_latent = min(min(places) for places in chain.latent_places.values())
    for place in range(first_latent + 1):  # of the backward passes, only the one that learns reaches these
        work[place] *= (steps + 2) / (2 * steps + 1)
    bounds = _balanced(model, chain, work, stages)

    def stages_at(places: Collection[int]) -> tuple[int, ...]:
        return tuple(sorted({bisect.bisect(bounds, place) - 1 for place in places})) or (stages - 1,)

    latents: list[list[str]] = [[] for _ in range(stages)]
    for name, places in chain.latent_places.items():
        if len(stages_at(places)) > 1:
            raise not_a_chain(model, f"{name}, which has a latent, runs in several stages")
        latents[stages_at(places)[0]].append(name)
    length = network.info.short_example.token_length
    edges = [Edge(tuple(x.shape[1:]), x.shape[1:2] == (length,), x.dim_order()) for x in chain.inputs]
    layout = Layout(
        links=chain.links,
        bounds=bounds,
        edges=[edges[bound] for bound in bounds[1:-1]],
        holders={name: stages_at(chain.weight_places[weight]) for name, weight in model.named_parameters()},
        latents=latents,
        shares=[sum(work[start:stop]) / (sum(work) or 1) for start, stop in pairwise(bounds)],
    )
    _check_on_example(network, layout)
    return layout


def placeholder_for(weight: Tensor, device: torch.device) -> nn.Parameter:
    """Return what stands for another stage's weight: it has that weight's shape, but no values and no memory."""
    return nn.Parameter(unknown(weight.shape, weight.dtype, device), requires_grad=False)


def _balanced(model: nn.Module, chain: Chain, work: Sequence[float], stages: int) -> list[int]:
    """Return the bounds under which the costliest stage costs least. Each stage begins with a link that has weights."""
    sizes = [0] * len(chain.links)
    for weight, places in chain.weight_places.items():
        for place in places:
            sizes[place] += weight.numel()
    costs = [w / (sum(work) or 1) + _WEIGHTS_COUNT * size / sum(sizes) for w, size in zip(work, sizes, strict=True)]
    before = [0, *accumulate(costs)]
    starts = [0, *[place for place, size in enumerate(sizes) if size][1:]]
    if len(starts) < stages:
        raise InputError(
            f"{type(model).__name__} has {len(starts)} blocks, which are too few for {stages} stages. Lower "
            "learning.stages, and the other ranks will be replicas."
        )

    @functools.cache
    def best(start: int, count: int) -> tuple[float, list[int]]:
        """Return the least sum of powers for so many stages from this link on, and their bounds."""
        if count == 1:
            return (before[-1] - before[start]) ** _NEARLY_MAXIMUM, [start, len(costs)]
        options = []
        for stop in [later for later in starts if later > start][: 2 - count or None]:
            rest, bounds = best(stop, count - 1)
            options.append(((before[stop] - before[start]) ** _NEARLY_MAXIMUM + rest, [start, *bounds]))
        return min(options)

    return best(0, stages)[1]


@torch.no_grad()
def _check_on_example(network: HookedNetwork, layout: Layout) -> None:
    """Raise an `InputError` unless the stages, each with only its own weights, give the whole model's output."""
    model = network.model
    weights = dict(model.named_parameters())
    device = next(model.parameters()).device
    example = network.info.short_example.to(device)
    call_model = partial(calling.call, model, example.fixed, example.keywords)
    for stage in range(layout.stages):
        if not any(weights[name].requires_grad for name, holders in layout.holders.items() if stage in holders):
            raise InputError(f"All weights of stage {stage} would be frozen. Lower learning.stages, or thaw some.")

    with trial(model), calling.in_mode(model, is_training=False):
        expected = calling.output_of(call_model())
        handed_on = None
        for stage in range(layout.stages):
            own = {weights[name] for name, holders in layout.holders.items() if stage in holders}
            swaps = {
                weight: weight if weight in own else placeholder_for(weight, device) for weight in weights.values()
            }
            replace_weights(model, swaps)
            try:
                handed_on = run_stage(model, layout.links, layout.links_of(stage), call_model, handed_on)
            except MODEL_ERRORS as error:
                raise not_a_chain(model, f"stage {stage} cannot run without the others ({error})") from error
            finally:
                replace_weights(model, {new: old for old, new in swaps.items()})
    if not trials.is_close(calling.output_of(handed_on), expected):
        raise not_a_chain(
            model, "a block or the head reads something of an earlier stage, as by a long skip connection"
        )
