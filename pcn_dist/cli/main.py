"""The entry point: runs a command, and turns its failures into a message and an exit status."""

import logging
import os
import sys
import time
from collections.abc import Sequence

from pcn_dist.api.console import is_first_rank, set_up_logging
from pcn_dist.cli import commands
from pcn_dist.cli.arguments import parse
from pcn_dist.errors import InputError, RankLost, RunError

_FIRST_RANK_SECONDS = 5

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    set_up_logging()
    try:
        return getattr(commands, arguments.command)(arguments) or 0
    except (InputError, RunError) as error:
        # Ranks mostly fail alike, and the launcher ends the others once the first has said why.
        if not is_first_rank() and not isinstance(error, RankLost):
            time.sleep(_FIRST_RANK_SECONDS)
        log.error(error)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 1
