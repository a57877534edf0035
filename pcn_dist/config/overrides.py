"""`key=value` arguments laid over a parsed config."""

from collections.abc import Sequence
from typing import Any

from pcn_dist.config.yaml_text import parse_yaml
from pcn_dist.errors import InputError


def apply_overrides(config: dict[str, Any], overrides: Sequence[str]) -> None:
    for override in overrides:
        key, equals, text = override.removeprefix("--").partition("=")
        if not equals or not key:
            raise InputError(f"Cannot read the argument {override!r}. Write key=value, as in train.epochs=3.")
        *sections, name = key.strip().split(".")
        parent = config
        for section in sections:
            if parent.get(section) is None:
                parent[section] = {}
            parent = parent[section]
            if not isinstance(parent, dict):
                raise InputError(f"Cannot set {key}: {section} is not a section.")
        value = _value(text.strip(), key)
        if isinstance(value, dict) and not sections and isinstance(parent.get(name), dict):
            value = parent[name] | value
        parent[name] = value


def _value(text: str, key: str) -> Any:
    # Other text is taken as typed, so that a path may hold `#` or `: `.
    is_yaml = text[:1] + text[-1:] in ("[]", "{}", "''", '""') or text in ("", "null")
    return parse_yaml(text, key) if is_yaml else text
