"""Parses YAML into plain strings, lists, dicts and None.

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
_MERGE_KEY = "<<"


class Quoted(str):
    """A scalar that was written in quotes, and so is text even where no type says so."""


def read_yaml(path: Path) -> Any:
    """Read and parse a YAML file. An empty one gives None."""
    return parse_yaml(read_text(path, MAX_BYTES, "a config"), str(path))


def parse_yaml(text: str, origin: str) -> Any:
    """Parse YAML text. `origin`, a file or a key, names it in messages."""
    text = "\n".join(with_plain_spaces(text).splitlines())
    text = text.replace("\t", "  ")  # YAML forbids tabs. As two spaces they nest the way they look.
    try:
        _check_depth(text, origin)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        where = origin
        if error.problem_mark:
            where += f", line {error.problem_mark.line + 1}"
        raise InputError(f"{where}: not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from error
    if root is None:
        return None
    return _Unpacker(origin).unpack(root, depth=0)


def _check_depth(text: str, origin: str) -> None:
    """Refuse deep nesting. It is counted on the flat stream of events, because PyYAML's composer is recursive."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_DEPTH:
            raise InputError(f"{origin} nests deeper than {MAX_DEPTH} levels, the limit for a config.")


class _Unpacker:
    """Turns PyYAML's nodes into Python values. It counts them, since aliases can make the graph huge or circular."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._values_seen = 0

    def unpack(self, node: yaml.Node, depth: int) -> Any:
        self._values_seen += 1
        if self._values_seen > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(
                f"{self._origin} expands past {MAX_VALUES} values or {MAX_DEPTH} levels, the limits for a config."
            )
        if isinstance(node, yaml.ScalarNode):
            return _unpack_scalar(node)
        if isinstance(node, yaml.SequenceNode):
            return [self.unpack(item, depth + 1) for item in node.value]
        return self._unpack_mapping(node, depth)

    def _unpack_mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}  # from `<<: *anchor`
        written: dict[str, Any] = {}
        for key_node, value_node in node.value:
            where = f"{self._origin}, line {key_node.start_mark.line + 1}"
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a plain name.")
            key = key_node.value
            if key in written:
                raise InputError(f"{where}: duplicate key {key}. Keep one of them.")
            value = self.unpack(value_node, depth + 1)
            if key == _MERGE_KEY and isinstance(value, dict):
                inherited |= value
            else:
                written[key] = value
        return inherited | written


def _unpack_scalar(node: yaml.ScalarNode) -> str | None:
    if node.style:  # in quotes, or a `|` or `>` block
        return Quoted(node.value)
    if node.value in _NULLS:
        return None
    return node.value
