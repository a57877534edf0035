"""Builds the `torch.optim` optimizers that the `learning` keys describe. `rules.py` defines rules and moments."""

import inspect
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.config import LearningConfig
from pcn_dist.optim.muon import Muon
from pcn_dist.optim.rules import MOMENTS, beta1_of


def build_optimizers(
    config: LearningConfig, weights: Sequence[Tensor], rules: Sequence[str], vectors: Collection[int]
) -> list[Optimizer]:
    """Return an optimizer for each of the rules. The moments of the built-in ones are there from the start, as zeros.

    Args:
        config: The `learning` keys.
        weights: The weights, or the parts of them that this rank steps.
        rules: The rule of each.
        vectors: The numbers of those that belong to a weight with fewer than two axes.
    """
    spared = vectors if config.weight_decay and not config.decay_vectors else ()
    optimizers = []
    for rule in dict.fromkeys(rules):
        indices = [index for index, its_rule in enumerate(rules) if its_rule == rule]
        groups: list[dict[str, Any]] = [
            {"params": [weights[index] for index in indices if index not in spared]},
            {"params": [weights[index] for index in indices if index in spared], "weight_decay": 0.0},
        ]
        groups = [group for group in groups if group["params"]]
        optimizers.append(_named_class(config, groups) if rule == "named" else _built_in(config, rule, groups))
    return optimizers


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether an optimizer's step evaluates the loss itself, as that of L-BFGS does."""
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is inspect.Parameter.empty


def _built_in(config: LearningConfig, rule: str, groups: list[dict[str, Any]]) -> Optimizer:
    keywords: dict[str, Any] = {"lr": config.rate, "weight_decay": config.weight_decay}
    optimizer: Optimizer
    if rule == "muon":
        optimizer = Muon(groups, momentum=beta1_of(config), **keywords)
    elif rule == "adam":
        adam = torch.optim.Adam if config.optimizer == "adam" else torch.optim.AdamW
        optimizer = adam(groups, betas=(beta1_of(config), config.beta2), eps=config.epsilon, fused=True, **keywords)
    else:
        optimizer = torch.optim.SGD(groups, momentum=config.momentum or 0, foreach=True, **keywords)

    # torch would make these in a weight's first step. A checkpoint has them for every weight, stepped or not.
    for group in groups:
        for weight in group["params"]:
            optimizer.state[weight] = {name: torch.zeros_like(weight) for name in MOMENTS[rule]}
            if rule == "adam":
                optimizer.state[weight]["step"] = torch.zeros((), dtype=torch.float32, device=weight.device)
    return optimizer


def _named_class(config: LearningConfig, groups: list[dict[str, Any]]) -> Optimizer:
    """Return an instance of the class that `learning.optimizer` names."""
    name = f"learning.optimizer {config.optimizer}"
    optimizer_class = import_callable(config.optimizer)
    if Optimizer not in getattr(optimizer_class, "__mro__", ()):
        raise InputError(f"{name} is not a subclass of torch.optim.Optimizer.")
    # YAML has no tuples, and some classes insist on one for their betas.
    keywords = {key: tuple(value) if isinstance(value, list) else value for key, value in config.optimizer_args.items()}
    keywords["lr"] = config.rate
    # Even a decay of 0 is passed on, or the class's own default would apply.
    if config.weight_decay or "weight_decay" in inspect.signature(optimizer_class).parameters:
        keywords["weight_decay"] = config.weight_decay
    try:
        return optimizer_class(groups, **keywords)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} refuses these weights or the keywords {keywords}: {error}") from error
