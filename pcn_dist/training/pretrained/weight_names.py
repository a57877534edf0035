"""Loads a model of transformers, and makes sure that its file's weights have arrived in it.

transformers leaves random values wherever a name does not match. That happens to every weight of a model that was
saved inside a *wrapper*, such as `torch.compile` or DDP, which adds a part of its own to each name.
"""

import logging
import re
from collections.abc import Collection
from typing import Any

from pcn_dist import hub
from pcn_dist.errors import InputError

log = logging.getLogger(__name__)


def load_with_weights(auto_class: Any, location: str, keywords: dict[str, Any], *, is_frozen: bool) -> Any:
    """Return `auto_class.from_pretrained(location, **keywords)`, with any wrapper's part taken out of the names.

    A few missing weights draw a warning. If the model `is_frozen`, they would never be learned, and are refused.
    """

    def load(**more: Any) -> tuple[Any, list[str], list[str]]:
        """Return the model, the names in its body that the file lacks, and the names in the file that it lacks."""
        model, report = hub.from_pretrained(
            auto_class, location, hub.WEIGHTS, **(keywords | more), output_loading_info=True
        )
        return model, sorted(_body_names(model) & set(report["missing_keys"])), sorted(report["unexpected_keys"])

    model, missing, left_over = load()
    wrappers = _wrappers(model, missing, left_over)
    if wrappers:
        del model  # two might not fit
        model, missing, left_over = load(key_mapping={wrappers: ""})
    if not missing:
        if wrappers:
            log.info(f"The weights of {location} were saved inside a wrapper, whose part of their names is dropped.")
        return model

    lookalike = next((name for name in left_over if _contains_parts(name, missing[0])), None)
    problem = f"model.pretrained {location} lacks {len(missing):,} of the model's weights, such as {missing[0]}"
    if is_frozen or lookalike or 2 * len(missing) > len(_body_names(model)):
        if left_over:
            problem += f", and has {lookalike or left_over[0]}, which the model does not"
        raise InputError(f"{problem}. Save the bare model with save_pretrained, after merging any adapters.")
    log.warning(f"{problem}. They start from random values.")
    return model


def _body_names(model: Any) -> set[str]:
    """Return the names of the weights that any checkpoint of this model should have. A classifier's head may be new."""
    body = set((model if model.can_generate() else model.base_model).parameters())
    weights = model.named_parameters(remove_duplicate=False)
    return {name for name, weight in weights if weight in body and "pooler" not in name.split(".")}


def _wrappers(model: Any, missing: Collection[str], left_over: Collection[str]) -> str | None:
    """Return a pattern of the parts that wrappers have added to the left-over names, if any weight is missing."""
    if not missing or not left_over:
        return None
    own_parts = {part for name in model.state_dict() for part in name.split(".")}
    parts_of_each = [name.split(".") for name in left_over]
    foreign_parts = {part for parts in parts_of_each for part in parts} - own_parts
    # torch's wrappers around single blocks have private names. One around the whole model is in every name.
    wrappers = [
        part for part in foreign_parts if part.startswith("_") or all(part in parts[:2] for parts in parts_of_each)
    ]
    if not wrappers:
        return None
    return rf"\b(?:(?:{'|'.join(map(re.escape, sorted(wrappers)))})\.)+"


def _contains_parts(longer: str, name: str) -> bool:
    """Whether a name has all the parts of another in order, as `q.base_layer.weight` has those of `q.weight`."""
    parts = iter(longer.split("."))
    return all(part in parts for part in name.split("."))
