"""Applies overrides to a parsed config. An override is an argument such as `train.epochs=3`."""

from collections.abc import Sequence
from typing import Any

from pcn_dist.config.yaml_text import parse_yaml
from pcn_dist.errors import InputError

_YAML_ENCLOSURES = ("[]", "{}", "''", '""')


def apply_overrides(config: dict[str, Any], overrides: Sequence[str]) -> None:
    """Write each override into `config`, in place and in order.

    A whole section, as in `train={epochs: 7}`, is merged into the one that is there. Any other value replaces the old.
    """
    for override in overrides:
        key, text = split_override(override)
        *sections, name = key.split(".")
        parent = _enter_sections(config, sections, key)
        value = _parse_value(text, key)
        if not sections and isinstance(value, dict) and isinstance(parent.get(name), dict):
            value = parent[name] | value
        parent[name] = value


def split_override(override: str) -> tuple[str, str]:
    """Return an override's key, and its value as text."""
    key, equals, text = override.removeprefix("--").partition("=")
    if not equals or not key:
        raise InputError(f"Cannot read the argument {override!r}. Write key=value, as in train.epochs=3.")
    return key.strip(), text.strip()


def _enter_sections(config: dict[str, Any], sections: Sequence[str], key: str) -> dict[str, Any]:
    """Return the innermost of these nested sections, creating those that are missing."""
    parent = config
    for section in sections:
        if parent.get(section) is None:
            parent[section] = {}
        parent = parent[section]
        if not isinstance(parent, dict):
            raise InputError(f"Cannot set {key}: {section} is not a section.")
    return parent


def _parse_value(text: str, key: str) -> Any:
    """Parse a list, a dict, a quoted string or null as YAML.

    Other text is taken as typed, so that a path may hold `#` or `: `.
    """
    first_and_last = text[:1] + text[-1:]
    if first_and_last in _YAML_ENCLOSURES or text in ("", "null"):
        return parse_yaml(text, key)
    return text
