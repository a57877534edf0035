"""Chooses the modules that are sharded as units of their own. All other weights belong to the model's root."""

import contextlib
import logging
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.engine.module import calling
from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.engine.module.probe import trial
from pcn_dist.errors import InputError
from pcn_dist.inference.generators import seed_generators
from pcn_dist.loss.choice import default_blocks

_TRIAL_PASSES = 4

log = logging.getLogger(__name__)


def choose_units(network: HookedNetwork) -> list[str]:
    """Return the names of the units, inner ones first: the modules with latents, and the repeated blocks."""
    model = network.model
    for name, weight in model.named_parameters():
        if weight.dim() == 0:
            raise InputError(
                f"learning.sync fsdp splits each weight by its rows, and {name} is a scalar. Give it the shape [1]."
            )
    candidates = list(network.latents)
    with contextlib.suppress(InputError):  # the model has no blocks
        candidates += default_blocks(model)
    candidates = [name for name in dict.fromkeys(candidates) if _keeps_its_weights_to_itself(network, name)]

    calls, *other_calls = [_calls_in_a_pass(network, candidates, seed) for seed in range(_TRIAL_PASSES)]
    if any(others != calls for others in other_calls):
        log.warning(
            "The model skips blocks at random, as LayerDrop does, so the ranks cannot gather them one by one. "
            "Each pass gathers all weights at once, and holds all their gradients."
        )
        return []
    units = [name for name in candidates if name in calls]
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


@torch.no_grad()
def _calls_in_a_pass(network: HookedNetwork, modules: Sequence[str], seed: int) -> list[str]:
    """Return which of the modules a pass in training mode calls, in order."""
    calls: list[str] = []

    def note(name: str, module: nn.Module, inputs: Any) -> None:
        calls.append(name)

    model = network.model
    device = next(model.parameters()).device
    example = network.info.short_example.to(device)
    with trial(model), contextlib.ExitStack() as hooks:
        seed_generators(seed, device)
        for name in modules:
            hooks.enter_context(model.get_submodule(name).register_forward_pre_hook(partial(note, name)))
        calling.call(model, example.fixed, example.keywords)
    return calls
