"""Chooses the modules that are sharded as units of their own. All other weights belong to the model's root."""

import contextlib
import logging
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.generators import seed_generators
from pcn_dist.loss.choice import default_blocks
from pcn_dist.module import calling
from pcn_dist.module.fsdp.paging import AfterEachCall
from pcn_dist.module.fsdp.twins import replace_weights
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.probe import trial

_TRIAL_PASSES = 4

log = logging.getLogger(__name__)


class _Trial(NamedTuple):
    """What a trial pass shows of some modules."""

    calls: list[str]  # those that it called, in order
    used_from_outside: set[str]  # those with a weight that was used while they were not running


def choose_units(network: HookedNetwork) -> list[str]:
    """Return the names of the units, inner ones first: the modules with latents, and the repeated blocks."""
    model = network.model
    for name, weight in model.named_parameters():
        if weight.dim() == 0:
            raise InputError(
                f"learning.sync fsdp splits each weight by its rows, and {name} is a scalar. Give it the shape [1]."
            )
    _check_weights_can_be_replaced(network)
    candidates = list(network.latents)
    with contextlib.suppress(InputError):  # the model has no blocks
        candidates += default_blocks(model)
    candidates = [name for name in dict.fromkeys(candidates) if _keeps_its_weights_to_itself(network, name)]

    trials = [_trial_pass(network, candidates, seed) for seed in range(_TRIAL_PASSES)]
    calls = trials[0].calls
    if any(other.calls != calls for other in trials):
        log.warning(
            "The model skips blocks at random, as LayerDrop does, so the ranks cannot gather them one by one. "
            "Each pass gathers all weights at once, and holds all their gradients."
        )
        return []
    # A unit's weights are whole only while it runs.
    used_from_outside = {name for findings in trials for name in findings.used_from_outside}
    units = [name for name in candidates if name in calls and name not in used_from_outside]
    return sorted(units, key=lambda name: -name.count("."))


def _keeps_its_weights_to_itself(network: HookedNetwork, module: str) -> bool:
    """Whether a module has weights, and none of them is tied to one outside it or is needed by another prediction."""
    names_of: defaultdict[Tensor, list[str]] = defaultdict(list)
    for name, weight in network.model.named_parameters(remove_duplicate=False):
        names_of[weight].append(name)
    prefix = f"{module}."
    names = [name for weight in network.model.get_submodule(module).parameters() for name in names_of[weight]]
    if not names or not all(name.startswith(prefix) for name in names):
        return False
    users = [prediction for prediction, used in network.info.weights.items() if not set(names).isdisjoint(used)]
    users_outside = [user for user in users if not user.startswith(prefix)]
    return len(users_outside) <= 1


def _check_weights_can_be_replaced(network: HookedNetwork) -> None:
    """Raise an `InputError` if the model still computes with a parameter after it is replaced, as FSDP2 will do."""
    model = network.model
    old_names: dict[Tensor, str] = {weight: name for name, weight in model.named_parameters()}
    replacements = {weight: nn.Parameter(weight.detach(), weight.requires_grad) for weight in model.parameters()}
    stale: list[str] = []

    def note_stale(function: Any, arguments: Sequence[Any], result: Any) -> Any:
        stale.extend(old_names[weight] for weight in weights_used(arguments, result) if weight in old_names)
        return result

    replace_weights(model, replacements)
    try:
        with AfterEachCall(note_stale):
            _trial_pass(network, modules=[], seed=0)
    finally:
        replace_weights(model, {new: old for old, new in replacements.items()})
    if stale:
        raise InputError(
            f"learning.sync fsdp replaces the model's parameters, but the model keeps {stale[0]} somewhere else too, "
            "such as in a list or a closure, and computes with that. Read it from its module in each pass."
        )


@torch.no_grad()
def _trial_pass(network: HookedNetwork, modules: Sequence[str], seed: int) -> _Trial:
    """Make a pass in training mode, and return what it shows of these modules."""
    model = network.model
    findings = _Trial(calls=[], used_from_outside=set())
    running: list[str] = []
    owners: defaultdict[Tensor, list[str]] = defaultdict(list)
    for name in modules:
        for weight in model.get_submodule(name).parameters():
            owners[weight].append(name)

    def enter(name: str, *_: Any) -> None:
        findings.calls.append(name)
        running.append(name)

    def leave(name: str, *_: Any) -> None:
        running.remove(name)

    def note_uses(function: Any, arguments: Sequence[Any], result: Any) -> Any:
        for weight in weights_used(arguments, result):
            findings.used_from_outside.update(owner for owner in owners[weight] if owner not in running)
        return result

    device = next(model.parameters()).device
    example = network.info.short_example.to(device)
    with trial(model), contextlib.ExitStack() as hooks:
        seed_generators(seed, device)
        for name in modules:
            module = model.get_submodule(name)
            hooks.enter_context(module.register_forward_pre_hook(partial(enter, name), prepend=True))
            hooks.enter_context(module.register_forward_hook(partial(leave, name)))
        with AfterEachCall(note_uses):
            calling.call(model, example.fixed, example.keywords)
    return findings


def weights_used(arguments: Sequence[Any], result: Any) -> list[nn.Parameter]:
    """Return the parameters that a call of torch computed with. Asking for a shape or a dtype is no use of one."""
    if not any(isinstance(value, Tensor) for value in torch_private.tree_flatten(result)[0]):
        return []
    return [argument for argument in arguments if isinstance(argument, nn.Parameter)]
