"""A sweep's file, with one set of overrides on each line. `sweep.sbatch` runs this to get a task's set."""

import re
import shlex
import sys
from pathlib import Path

from pcn_dist.config.text_files import read_text, with_plain_spaces
from pcn_dist.errors import InputError

_MOST_BYTES = 16 * 2**20
# As in a shell, a # begins a comment only outside quotes and at the start of a word.
_BEFORE_COMMENT = re.compile(r"""(?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|(?<=\S)#|[^#])*""")


def read_set(path: Path, number: int) -> list[str]:
    text = with_plain_spaces(read_text(path, _MOST_BYTES, "a file of override sets")).rstrip("\x1a")
    lines = [(at, _BEFORE_COMMENT.findall(line)[0]) for at, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)]
    sets = [(at, line) for at, line in lines if line.strip()]
    if number >= len(sets):
        raise InputError(f"{path} has no set number {number}, counting from 0: it has {len(sets)}.")
    at, line = sets[number]
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(f"{path}, line {at}: {error}.") from error
    for word in words:
        if not re.match(r"(--)?[\w.]+=", word):
            raise InputError(f"{path}, line {at}: {word!r} is not key=value. Quote a value that has spaces.")
    return words


if __name__ == "__main__":
    try:
        print(*read_set(Path(sys.argv[1]), int(sys.argv[2])), sep="\n")
    except InputError as problem:
        print(f"error: {problem}", file=sys.stderr)
        sys.exit(2)
