"""The entry point of `pcn-dist`: runs a command, and turns its failures into a message and an exit status."""

import logging
import os
import sys
import time
from collections.abc import Sequence

from pcn_dist.api.console import is_first_rank, set_up_logging
from pcn_dist.cli import commands
from pcn_dist.cli.arguments import parse
from pcn_dist.errors import InputError, RankLost, RunError

_FAILED = 1
_BAD_INPUT = 2
_WAIT_FOR_FIRST_RANK_SECONDS = 5

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else in `sys.argv`, and return its exit status."""
    arguments = parse(argv)
    set_up_logging()
    command = getattr(commands, arguments.command)
    try:
        return command(arguments) or 0
    except (InputError, RunError) as error:
        # The ranks of a job mostly fail alike. The others wait, so that the launcher ends them once the first has
        # said why, and the message appears once.
        if not is_first_rank() and not isinstance(error, RankLost):
            time.sleep(_WAIT_FOR_FIRST_RANK_SECONDS)
        log.error(error)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except BrokenPipeError:  # as under `| head`
        # Python flushes stdout as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except KeyboardInterrupt:
        return _FAILED
