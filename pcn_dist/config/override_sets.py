"""Reads and writes a sweep's file, in which each line is one set of `key=value` overrides.

`sweep.sbatch` runs `python -m pcn_dist.config.override_sets FILE NUMBER`, which prints one task's overrides, one to
a line.
"""

import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from pcn_dist.config.text_files import read_text, with_plain_spaces
from pcn_dist.errors import InputError
from pcn_dist.files import write_text

_MAX_BYTES = 16 * 2**20
_DOS_END_OF_FILE = "\x1a"
_LINE_END = re.compile(r"\r\n|\r|\n")
# As in a shell, a # begins a comment only outside quotes and at the start of a word.
_BEFORE_COMMENT = re.compile(r"""(?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|(?<=\S)#|[^#])*""")
_OVERRIDE_START = re.compile(r"(--)?[\w.]+=")


def read_set(path: Path, number: int) -> list[str]:
    """Return the overrides of set `number`, counting from 0. Blank lines and comments are no sets."""
    lines = _lines_with_sets(path)
    if number >= len(lines):
        raise InputError(f"{path} has no set number {number}, counting from 0: it has {len(lines)}.")
    line_number, line = lines[number]
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(f"{path}, line {line_number}: {error}.") from error
    for word in words:
        if not _OVERRIDE_START.match(word):
            raise InputError(f"{path}, line {line_number}: {word!r} is not key=value. Quote a value that has spaces.")
    return words


def write_sets(path: Path, sets: Sequence[Sequence[str]]) -> None:
    """Write a line for each set. A file that holds other lines is refused, since an array may be reading it."""
    lines = [shlex.join(overrides) for overrides in sets]
    for line in lines:
        if _LINE_END.search(line):
            raise InputError(f"A set must fit on one line, and {line!r} has a line break.")
    text = "".join(f"{line}\n" for line in lines)
    if path.exists() and read_text(path, _MAX_BYTES, "a file of override sets") != text:
        raise InputError(f"{path} exists, and holds something else. Remove it, or choose another file.")
    write_text(path, text)


def _lines_with_sets(path: Path) -> list[tuple[int, str]]:
    """Return the number and the text, without its comment, of each line that holds a set."""
    text = read_text(path, _MAX_BYTES, "a file of override sets")
    text = with_plain_spaces(text).rstrip(_DOS_END_OF_FILE)
    lines = []
    for line_number, line in enumerate(_LINE_END.split(text), start=1):
        content = _BEFORE_COMMENT.findall(line)[0]
        if content.strip():
            lines.append((line_number, content))
    return lines


if __name__ == "__main__":
    try:
        print(*read_set(Path(sys.argv[1]), int(sys.argv[2])), sep="\n")
    except InputError as problem:
        print(f"error: {problem}", file=sys.stderr)
        sys.exit(2)
