"""YAML as plain strings, lists and dicts.

Scalars stay text until a field's type says what they are, so `5e-3` can be a number and `off` a word.
"""

import codecs
from pathlib import Path
from typing import Any

import yaml

from pcn_dist.errors import InputError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 20_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NULLS = ("", "~", "null", "Null", "NULL")
_ODD_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


class Quoted(str):
    """A scalar that was written in quotes, and so is text even where no type says so."""


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 1024} KiB, the limit for a config.")
    return parse_yaml(_decode(raw, path), str(path))


def parse_yaml(text: str, origin: str) -> Any:
    text = "\n".join(_untab(line) for line in text.translate(_ODD_SPACES).splitlines())
    try:
        _limit_depth(text, origin)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{where}: not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from error
    return None if root is None else _Unpacker(origin).unpack(root, depth=0)


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {encoding.upper()} text. Save it as UTF-8.") from error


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
