"""Turns parsed YAML or JSON into settings, guided by their type annotations."""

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
_SPELLINGS = {
    "off": ("disabled", "none"),
    "no": ("disabled", "none", "fp32"),  # Accelerate calls full precision "no"
    "false": ("disabled", "none"),
    "bfloat16": ("bf16",),
    "float16": ("fp16",),
    "float32": ("fp32",),
    "centered": ("centred",),
}
_COMMA_NUMBER = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")

_hints_of: Any = functools.cache(get_type_hints)


def build(kind: type[T], raw: Any, key: str = "") -> T:
    """An instance of the settings class `kind`. `key` is where `raw` sits in the config, for messages."""
    raw = {} if raw is None else raw
    if not isinstance(raw, dict):
        raise InputError(f"{key or 'A config'} must hold `key: value` lines, not {_shown(raw)}.")
    prefix = f"{key}." if key else ""
    specs = {spec.name: spec for spec in fields(kind)}  # type: ignore[arg-type]
    hints = _hints_of(kind)
    for name in raw:
        if name not in specs:
            raise InputError(f"Unknown key {prefix}{name}. {_nearest_key(name, kind, prefix)}")
    values = {}
    for name, spec in specs.items():
        if name in raw or is_dataclass(hints[name]):
            values[name] = _convert(hints[name], raw.get(name), prefix + name)
            if spec.metadata.get("path") and values[name] is not None:
                values[name] = _expand_path(values[name], prefix + name)
        elif spec.default is MISSING and spec.default_factory is MISSING:
            raise InputError(f"{prefix}{name} is required.")
    return kind(**values)


def _nearest_key(name: str, kind: type, prefix: str) -> str:
    hints = get_type_hints(kind)
    homes = [
        f"{prefix}{section}.{name}"
        for section, hint in hints.items()
        if is_dataclass(hint) and name in {spec.name for spec in fields(hint)}
    ]
    if homes:
        return f"Did you mean {' or '.join(homes)}?"
    return suggest(name, [spec.name for spec in fields(kind)]).replace("mean ", f"mean {prefix}")


def _convert(hint: Any, raw: Any, key: str) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any:
        return _guess(raw)
    if isinstance(hint, type) and is_dataclass(hint):
        return build(hint, raw, key)
    if origin in (Union, UnionType):
        return _one_of(
            [argument for argument in arguments if argument is not NoneType], raw, key, NoneType in arguments
        )
    if origin is tuple:
        items = [] if raw is None else raw if isinstance(raw, list | tuple) else [raw]
        return tuple(_convert(arguments[0], item, f"{key}[{index}]") for index, item in enumerate(items))
    if origin is dict:
        if not isinstance(raw, dict | NoneType):
            raise InputError(f"{key} must hold `name: value` pairs, not {_shown(raw)}.")
        return {name: _convert(arguments[1], item, f"{key}.{name}") for name, item in (raw or {}).items()}
    if raw is None:
        raise InputError(f"{key} has no value. Give it one, or remove it.")
    if isinstance(raw, list | dict):
        raise InputError(f"{key} must be a single value, not {_shown(raw)}.")
    text = str(raw)
    if origin is Literal:
        return _choice(text.strip(), arguments, key)
    if hint is bool:
        if text.lower() not in _BOOLEANS:
            raise InputError(f"{key} must be true or false, not {_shown(raw)}.")
        return _BOOLEANS[text.lower()]
    return text if hint is str else _number(hint, text, key)


def _one_of(hints: list[Any], raw: Any, key: str, is_optional: bool) -> Any:
    """A union is one type, or else some words and a number or an import path."""
    words = next((get_args(hint) for hint in hints if get_origin(hint) is Literal), ())
    if len(hints) > 1 and isinstance(raw, str) and raw.strip().lower() in words:
        return raw.strip().lower()
    if is_optional and (raw is None or raw == "None"):
        return None
    if ImportPath in hints and is_import_path(str(raw).strip()):
        return str(raw).strip()
    try:
        return _convert(hints[0], raw, key)
    except InputError as error:
        if len(hints) == 1 or ImportPath in hints:
            raise
        raise InputError(f"{error} It may also be {' or '.join(words)}.") from error


def _choice(text: str, choices: tuple[str, ...], key: str) -> str:
    word = text.lower().replace("-", "_")
    for spelling in (word, *_SPELLINGS.get(word, ())):
        if spelling in choices:
            return spelling
    raise InputError(f"{key} cannot be {_shown(text)}. {suggest(word, choices)}")


def _number(hint: type, text: str, key: str) -> int | float:
    noun = "a whole number" if hint is int else "a number"
    if _COMMA_NUMBER.fullmatch(text.strip()):
        raise InputError(
            f"{key} must be {noun}, not {text}: a comma is ambiguous. "
            "Write decimals with a point, thousands with no separator, and lists in [brackets]."
        )
    with contextlib.suppress(InvalidOperation, ValueError):
        number = Decimal(text.replace("\u2212", "-"))
        if math.isfinite(number) and (hint is float or number == int(number)):
            return hint(number)
    raise InputError(f"{key} must be {noun}, not {_shown(text)}.")


def _guess(raw: Any) -> Any:
    """A value with no declared type, such as a module's argument."""
    if isinstance(raw, list):
        return [_guess(item) for item in raw]
    if isinstance(raw, dict):
        return {name: _guess(item) for name, item in raw.items()}
    if isinstance(raw, Quoted):
        return str(raw)
    if isinstance(raw, str):
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(raw)
        return {"true": True, "false": False}.get(raw.lower(), raw)
    return raw


def _expand_path(text: str, key: str) -> str:
    if not text or "\0" in text:
        raise InputError(f"{key} must be a path, not {_shown(text)}.")
    for name in re.findall(r"\$\{?([A-Za-z_]\w*)", text):
        if name not in os.environ:
            raise InputError(f"{key} uses ${name}, which is not set.")
    return os.path.expanduser(os.path.expandvars(text))  # noqa: PTH111 (Path would rewrite "./name")


def _shown(raw: Any) -> str:
    return "a list" if isinstance(raw, list) else "a section" if isinstance(raw, dict) else repr(str(raw)[:60])
