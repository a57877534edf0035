"""Lets a network that `torch.save` wrote whole load in every later release.

Pickle names a class by its module, and restores its attributes without calling `__init__`. So moving a class, or
giving it a new attribute, would break the files that users hold. Each such change takes one line here:

- A new class or hook that networks hold gets the decorator `picklable`, and a line in `_HOMES`.
- One that moves, or is renamed, keeps its key in `_HOMES` and gets a new value.
- A new attribute gets a line in `_ADDED_ATTRIBUTES`.

New pickles name no module of ours but this one and the public `pcn_dist.zoo`. So this module must never move.
"""

import copy
import copyreg
import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

State = dict[str, Any]  # an object's attributes
Definition = TypeVar("Definition", bound=Callable[..., Any])  # a class or a function

# Each name that a pickle may hold, and what it stands for today.
_HOMES = {
    "Conv": "network.conv:Conv",
    "Dense": "network.dense:Dense",
    "Example": "module.calling:Example",
    "HookedNetwork": "module.network:HookedNetwork",
    "ModuleInfo": "module.info:ModuleInfo",
    "ModulePrediction": "network.module:ModulePrediction",
    "MuScale": "network.initialisation:MuScale",
    "Network": "network.network:Network",
    "PredictiveCodingNetwork": "network.paper:PredictiveCodingNetwork",
    "Prior": "network.config:Prior",
    "RunningStatistics": "module.statistics:RunningStatistics",
    "_Origin": "network.sequential:_Origin",
    "_Tie": "network.sequential:_Tie",
    "_add_attention_mask": "training.pretrained.text_inputs:_add_attention_mask",
    "_add_prefix": "module.network:_add_prefix",
    "_remove_prefix": "module.network:_remove_prefix",
    "find_activation": "network.activations:find_activation",
    # Only a60c129 wrote these.
    "Block": "zoo:Block",
    "Embedding": "zoo:Embedding",
    "GPT": "zoo:GPT",
    "ResNet": "pickling:_ResNetOfMaxima",
    "Stage": "zoo:Stage",
    "Survey": "module.info:ModuleInfo",
    "_with_prefix": "module.network:_add_prefix",
    "_without_prefix": "module.network:_remove_prefix",
}

# For each class, the attributes that some release lacked, with the values that keep that release's behaviour.
_ADDED_ATTRIBUTES: dict[str, State] = {
    "Conv": {"pool_temperature": 0.0},
    "HookedNetwork": {"has_checked_labels": False, "is_divisible": True, "precisions": {}, "stem": None},
    "ModuleInfo": {"last_features": None, "losses": {}},
}

# The modules that pickles of f98b272 and before name, and that are gone, with their packages.
_GONE_MODULES = (
    *("model", "model.activations", "model.config", "model.conv", "model.dense", "model.initialisation"),
    *("model.module", "model.network", "model.paper", "model.sequential"),
    *("hooked", "hooked.network", "hooked.survey", "zoo.gpt", "zoo.resnet"),
    *("engine.module", "engine.module.calling", "engine.module.info", "engine.module.network"),
    "engine.module.statistics",
)


def picklable(definition: Definition) -> Definition:
    """Make pickles name a class or a function by its key in `_HOMES`, and bring a class's old states up to date."""
    home = f"{definition.__module__.removeprefix('pcn_dist.')}:{definition.__name__}"
    name = next((key for key in _HOMES if _HOMES[key] == home), None)
    assert name is not None, f"{home} needs a line in _HOMES, in pcn_dist/pickling.py."
    if not isinstance(definition, type):
        definition.__module__ = __name__
        definition.__qualname__ = name
        return definition

    def reduce(instance: Any) -> tuple[Any, ...]:
        _, (_, *arguments), *contents = instance.__reduce_ex__(2)
        return new, (name, *arguments), *contents

    inherited_setstate = getattr(definition, "__setstate__", None)

    def setstate(instance: Any, state: State) -> None:
        state = copy.deepcopy(_ADDED_ATTRIBUTES.get(name, {})) | state
        if name in _CONVERSIONS:
            _CONVERSIONS[name](state)
        if inherited_setstate is None:
            vars(instance).update(state)
        else:
            inherited_setstate(instance, state)

    copyreg.pickle(definition, reduce)  # for this very class: a user's subclass is pickled by its own name
    definition.__setstate__ = setstate  # type: ignore[attr-defined]
    return definition


def new(name: str, *arguments: Any) -> Any:
    """Return a blank instance of a class, for pickle to fill. Stored files call this function by its name."""
    cls = _find(name)
    return cls.__new__(cls, *arguments)


def stand_in_for_gone_modules() -> None:
    """Let this module answer to the names of those that are gone. It imports nothing until a pickle asks."""
    for module in _GONE_MODULES:
        sys.modules[f"pcn_dist.{module}"] = sys.modules[__name__]


def _find(name: str) -> Any:
    """Return the class or function that a pickle names."""
    if name not in _HOMES:
        raise AttributeError(f"pcn_dist has no {name}. If a pickle names it, that may be from a later release.")
    module, _, attribute = _HOMES[name].partition(":")
    return getattr(importlib.import_module(f"pcn_dist.{module}"), attribute)


__getattr__ = _find


def _convert_hooked_network(state: State) -> None:
    """Convert a network that `from_module` made in a60c129."""
    if "survey" not in state:
        return
    state["info"] = state.pop("survey")
    state["info"].short_example = state["example"]
    state["statistics"] = _find("RunningStatistics")(state["_modules"]["model"], state.pop("moving"))
    state["_mixes_samples"] = state.pop("mixes_samples")
    state["_layout"] = []  # no model has this, so today's trial passes run before the network next trains


def _convert_origin(state: State) -> None:
    """Convert what a network that `from_sequential` made in a60c129 knows of its model."""
    if "shared" not in state:
        return
    state["input_shape"] = state.pop("shape")
    state["ties"] = [_find("_Tie")(*pair) for pair in state.pop("shared")]
    state["last_shared"] = state.pop("weights")


# For the classes whose attributes have changed in more than their number.
_CONVERSIONS = {"HookedNetwork": _convert_hooked_network, "_Origin": _convert_origin}


class _ResNetOfMaxima:
    """Makes a blank `zoo.ResNet` that pools as all did in a60c129. The zoo's models stay plain PyTorch."""

    def __new__(cls) -> Any:
        resnet = object.__new__(importlib.import_module("pcn_dist.zoo").ResNet)
        vars(resnet)["average_pool"] = False
        return resnet
