"""An optimizer's state as a checkpoint stores it: tensors, under the keys `optimizer/N/WEIGHT/NAME`.

N counts the rules, WEIGHT counts the weights of that rule, and NAME is torch's name for a moment. A class that
`learning.optimizer` names may keep more, such as counts, lists, and values in its parameter groups. So its whole
`state_dict` is also stored as JSON, the *outline*, in which each tensor is replaced by its key.
"""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.errors import InputError

OUTLINE = "optimizer/0/outline"  # the bytes of the JSON


def weight_prefixes(rules: Sequence[str]) -> list[str]:
    """Return `optimizer/N/WEIGHT` for weights with these rules. Muon comes first, if it has any weights."""
    muon_first = sorted(set(rules), key=lambda rule: rule != "muon")
    counts = dict.fromkeys(muon_first, 0)
    prefixes = []
    for rule in rules:
        prefixes.append(f"optimizer/{muon_first.index(rule)}/{counts[rule]}")
        counts[rule] += 1
    return prefixes


def as_tensors(
    optimizer: Optimizer, prefix_of: Mapping[Tensor, str], from_stages: Callable[[Any], list[Any]] = lambda own: [own]
) -> dict[str, Tensor]:
    """Return any optimizer's state as named tensors, with its outline.

    Args:
        optimizer: Any of torch's kind.
        prefix_of: Has each weight's prefix.
        from_stages: Gathers a value from each stage of a pipeline, whose outlines are then joined into one.
    """
    tensors: dict[str, Tensor] = {}

    def outline_of(value: Any, key: str) -> Any:
        if isinstance(value, Tensor):
            tensors[key] = value
            return {"tensor": key}
        if isinstance(value, dict):
            return {"dict": [[name, outline_of(item, f"{key}/{name}")] for name, item in value.items()]}
        if isinstance(value, list | tuple):
            items = [outline_of(item, f"{key}/{index}") for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if value is None or isinstance(value, int | float | str):
            return value
        raise InputError(
            f"The optimizer {type(optimizer).__name__} keeps a {type(value).__name__} as {key}, which a checkpoint "
            "cannot hold. Its state must be tensors, numbers and text, or lists and dicts of those."
        )

    state_dict = dict(optimizer.state_dict())
    weights = _weights_of(optimizer)
    by_weight = [[index, outline_of(state, prefix_of[weights[index]])] for index, state in state_dict["state"].items()]
    outline = outline_of(state_dict | {"state": None}, "optimizer/0")
    stages = from_stages((by_weight, outline))
    if any(other != outline for _, other in stages):
        raise InputError(
            f"The optimizer {type(optimizer).__name__} keeps values that span all weights, so learning.sync stages "
            "cannot step each stage on its own. Use learning.sync allreduce."
        )
    by_weight = list({entry[0]: entry for of_stage, _ in stages for entry in of_stage}.values())
    text = json.dumps({"class": type(optimizer).__name__, "by_weight": by_weight, "rest": outline})
    tensors[OUTLINE] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    return tensors


def is_state_of(optimizer: Optimizer, tensors: Mapping[str, Tensor]) -> bool:
    """Whether `as_tensors` made these from an optimizer of the same class."""
    return OUTLINE in tensors and _read_outline(tensors)["class"] == type(optimizer).__name__


def load_tensors(optimizer: Optimizer, tensors: Mapping[str, Tensor], stepped: Collection[Tensor]) -> None:
    """Give an optimizer the state that `as_tensors` returned, for those of its weights that are `stepped` here."""

    def value_of(outline: Any) -> Any:
        match outline:
            case {"tensor": key}:
                return tensors[key]
            case {"dict": pairs}:
                return {name: value_of(item) for name, item in pairs}
            case {"tuple": items}:
                return tuple(map(value_of, items))
            case list():
                return list(map(value_of, outline))
        return outline

    outline = _read_outline(tensors)
    weights = _weights_of(optimizer)
    elsewhere = {index for index, weight in enumerate(weights) if weight not in stepped}
    state = {index: value_of(of_weight) for index, of_weight in outline["by_weight"] if index not in elsewhere}
    try:
        optimizer.load_state_dict(value_of(outline["rest"]) | {"state": state})
    except ValueError as error:
        raise InputError(f"The optimizer's state was saved for other weights: {error}") from error
    # torch casts each tensor to its weight's type, though a count or a quantised moment had its own.
    for index, of_weight in state.items():
        loaded = optimizer.state[weights[index]]
        for name, value in of_weight.items():
            if isinstance(value, Tensor) and isinstance(loaded.get(name), Tensor):
                loaded[name] = value.to(loaded[name].device)


def _weights_of(optimizer: Optimizer) -> list[Tensor]:
    return [weight for group in optimizer.param_groups for weight in group["params"]]


def _read_outline(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return json.loads(tensors[OUTLINE].cpu().numpy().tobytes())
