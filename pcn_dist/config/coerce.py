"""Turns parsed YAML or JSON into settings classes, guided by their type annotations.

Throughout, `raw` is a value as the parser gave it, `hint` is the annotation that it must meet, and `key` is its dotted
place in the config, such as `train.epochs`, for messages.
"""

import contextlib
import functools
import math
import os
import re
from dataclasses import MISSING, fields, is_dataclass
from decimal import Decimal, InvalidOperation
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from pcn_dist.config.yaml_text import Quoted
from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import ImportPath, is_import_path

T = TypeVar("T")

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# What a user may write, and the choices that it can stand for.
_SYNONYMS = {
    "center": ("centre",),
    "off": ("disabled", "none"),
    "no": ("disabled", "none", "fp32"),  # Accelerate calls full precision "no"
    "false": ("disabled", "none"),
    "bfloat16": ("bf16",),
    "float16": ("fp16",),
    "float32": ("fp32",),
    "centered": ("centred",),
}
_NUMBER_WITH_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_ENVIRONMENT_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)")
_TYPESET_MINUS = "\u2212"
_MAX_SHOWN_CHARACTERS = 60

_type_hints: Any = functools.cache(get_type_hints)


def build(kind: type[T], raw: Any, key: str = "") -> T:
    """Build a settings dataclass from a parsed section of a config.

    Args:
        kind: The dataclass. A field that is itself a dataclass is a nested section.
        raw: The section's keys and values. None stands for an empty section.
        key: Where the section sits in the config. Empty for the whole config.

    Raises:
        InputError: A key is unknown or missing, or a value does not suit its field.
    """
    if raw is None:
        raw = {}
    if not isinstance(raw, dict):
        raise InputError(f"{key or 'A config'} must hold `key: value` lines, not {_describe(raw)}.")
    prefix = f"{key}." if key else ""
    known_names = _field_names(kind)
    for name in raw:
        if name not in known_names:
            raise InputError(f"Unknown key {prefix}{name}. {_suggest_key(name, kind, prefix)}")

    hints = _type_hints(kind)
    values = {}
    for field in fields(kind):  # type: ignore[arg-type]
        hint = hints[field.name]
        field_key = prefix + field.name
        if field.name in raw or is_dataclass(hint):
            value = _convert(hint, raw.get(field.name), field_key)
            if field.metadata.get("path") and value is not None:
                value = _expand_path(value, field_key)
            values[field.name] = value
        elif field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"{field_key} is required.")
    return kind(**values)


def _field_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _suggest_key(name: str, kind: type, prefix: str) -> str:
    """Return a sentence that offers the same key in a nested section, or else the nearest spelling."""
    nested_keys = []
    for section, hint in _type_hints(kind).items():
        if is_dataclass(hint) and name in _field_names(hint):
            nested_keys.append(f"{prefix}{section}.{name}")
    if nested_keys:
        return f"Did you mean {' or '.join(nested_keys)}?"
    # `suggest` writes "Did you mean epochs?", and the user needs the whole key.
    return suggest(name, _field_names(kind)).replace("mean ", f"mean {prefix}")


def _convert(hint: Any, raw: Any, key: str) -> Any:
    """Convert a parsed value to the type that `hint` names."""
    if hint is Any:
        return _guess_type(raw)
    if isinstance(hint, type) and is_dataclass(hint):
        return build(hint, raw, key)
    origin = get_origin(hint)
    if origin in (Union, UnionType):
        return _to_union(get_args(hint), raw, key)
    if origin is tuple:
        return _to_tuple(get_args(hint)[0], raw, key)
    if origin is dict:
        return _to_dict(get_args(hint)[1], raw, key)
    return _to_scalar(hint, raw, key)


def _to_union(members: tuple[Any, ...], raw: Any, key: str) -> Any:
    """Convert to a union of the forms that settings use, each of which may also allow None.

    They are a single type, `float | Literal[...]`, `Literal[...] | ImportPath` and `str | tuple[str, ...]`. The first
    member does the converting, unless the value is one of the `Literal`'s words, an import path or a list.
    """
    hints = [member for member in members if member is not NoneType]
    words = next((get_args(hint) for hint in hints if get_origin(hint) is Literal), ())
    text = str(raw).strip()
    if len(hints) > 1 and isinstance(raw, str) and text.lower() in words:
        return text.lower()
    if NoneType in members and (raw is None or raw == "None"):  # W&B's sweeps write "None"
        return None
    if ImportPath in hints and is_import_path(text):
        return text
    if len(hints) > 1 and get_origin(hints[-1]) is tuple:
        return _convert(hints[-1] if isinstance(raw, list | tuple) else hints[0], raw, key)
    try:
        return _convert(hints[0], raw, key)
    except InputError as error:
        if len(hints) == 1 or ImportPath in hints:
            raise
        raise InputError(f"{error} It may also be {' or '.join(words)}.") from error


def _to_tuple(item_hint: Any, raw: Any, key: str) -> tuple[Any, ...]:
    """Convert a list. A single value counts as a list of one."""
    if raw is None:
        return ()
    items = raw if isinstance(raw, list | tuple) else [raw]
    return tuple(_convert(item_hint, item, f"{key}[{index}]") for index, item in enumerate(items))


def _to_dict(value_hint: Any, raw: Any, key: str) -> dict[str, Any]:
    if raw is None:
        return {}
    if not isinstance(raw, dict):
        raise InputError(f"{key} must hold `name: value` pairs, not {_describe(raw)}.")
    return {name: _convert(value_hint, value, f"{key}.{name}") for name, value in raw.items()}


def _to_scalar(hint: Any, raw: Any, key: str) -> Any:
    if raw is None:
        raise InputError(f"{key} has no value. Give it one, or remove it.")
    if isinstance(raw, list | dict):
        raise InputError(f"{key} must be a single value, not {_describe(raw)}.")
    text = str(raw)
    if hint is str:
        return text
    if get_origin(hint) is Literal:
        return _to_choice(get_args(hint), text.strip(), key)
    if hint is bool:
        if text.lower() not in _BOOLEANS:
            raise InputError(f"{key} must be true or false, not {_describe(raw)}.")
        return _BOOLEANS[text.lower()]
    return _to_number(hint, text, key)


def _to_choice(choices: tuple[str, ...], text: str, key: str) -> str:
    word = text.lower().replace("-", "_")
    for spelling in (word, word.replace("_", "-"), *_SYNONYMS.get(word, ())):
        if spelling in choices:
            return spelling
    raise InputError(f"{key} cannot be {_describe(text)}. {suggest(word, choices)}")


def _to_number(hint: type, text: str, key: str) -> int | float:
    """Convert to a finite int or float. `4.0` and `1e3` count as whole numbers."""
    noun = "a whole number" if hint is int else "a number"
    if _NUMBER_WITH_COMMA.fullmatch(text.strip()):
        raise InputError(
            f"{key} must be {noun}, not {text}: a comma is ambiguous. "
            "Write decimals with a point, thousands with no separator, and lists in [brackets]."
        )
    with contextlib.suppress(InvalidOperation, ValueError):
        number = Decimal(text.replace(_TYPESET_MINUS, "-"))
        if math.isfinite(number) and (hint is float or number == int(number)):
            return hint(number)
    raise InputError(f"{key} must be {noun}, not {_describe(text)}.")


def _guess_type(raw: Any) -> Any:
    """Convert a value that has no declared type, such as a module's argument, to what it looks like."""
    if isinstance(raw, list):
        return [_guess_type(item) for item in raw]
    if isinstance(raw, dict):
        return {name: _guess_type(value) for name, value in raw.items()}
    if isinstance(raw, Quoted):
        return str(raw)
    if not isinstance(raw, str):
        return raw
    for number_type in (int, float):
        with contextlib.suppress(ValueError):
            return number_type(raw)
    return {"true": True, "false": False}.get(raw.lower(), raw)


def _expand_path(text: str, key: str) -> str:
    """Expand `~` and `$NAME` in a path."""
    if not text or "\0" in text:
        raise InputError(f"{key} must be a path, not {_describe(text)}.")
    for name in _ENVIRONMENT_VARIABLE.findall(text):
        if name not in os.environ:
            raise InputError(f"{key} uses ${name}, which is not set.")
    return os.path.expanduser(os.path.expandvars(text))  # noqa: PTH111 (Path would rewrite "./name")


def _describe(raw: Any) -> str:
    """Return a few words that stand for a value in a message."""
    if isinstance(raw, list):
        return "a list"
    if isinstance(raw, dict):
        return "a section"
    return repr(str(raw)[:_MAX_SHOWN_CHARACTERS])
