"""YAML as plain strings, lists and dicts.

Scalars stay text until a field's type says what they are, so `5e-3` can be a number and `off` a word.
"""

from pathlib import Path
from typing import Any

import yaml

from pcn_dist.config.text_files import read_text, with_plain_spaces
from pcn_dist.errors import InputError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 20_000

_NULLS = ("", "~", "null", "Null", "NULL")


class Quoted(str):
    """A scalar that was written in quotes, and so is text even where no type says so."""


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path, MAX_BYTES, "a config"), str(path))


def parse_yaml(text: str, origin: str) -> Any:
    text = "\n".join(_untab(line) for line in with_plain_spaces(text).splitlines())
    try:
        _limit_depth(text, origin)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{where}: not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from error
    return None if root is None else _Unpacker(origin).unpack(root, depth=0)


def _untab(line: str) -> str:
    """YAML forbids tabs. As two spaces they nest the way they look."""
    return line.replace("\t", "  ")


def _limit_depth(text: str, origin: str) -> None:
    """Count nesting on the flat event stream, before the recursive composer meets it."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{origin} nests deeper than {MAX_DEPTH} levels, the limit for a config.")


class _Unpacker:
    """Walks the node graph with a budget, since aliases can make it huge or circular."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.values = 0

    def unpack(self, node: yaml.Node, depth: int) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(
                f"{self.origin} expands past {MAX_VALUES} values or {MAX_DEPTH} levels, the limits for a config."
            )
        if isinstance(node, yaml.ScalarNode):
            if node.style:
                return Quoted(node.value)
            return None if node.value in _NULLS else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.unpack(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        mapping: dict[str, Any] = {}
        for key, item in node.value:
            where = f"{self.origin}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a plain name.")
            if key.value in mapping:
                raise InputError(f"{where}: duplicate key {key.value}. Keep one of them.")
            value = self.unpack(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                mapping[key.value] = value
        return merged | mapping
