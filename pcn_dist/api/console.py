"""Shows the package's log messages on stderr, which leaves stdout to results. Other ranks than 0 show only errors."""

import contextlib
import logging
import os
import sys

from tqdm import tqdm

from pcn_dist.distributed.launchers import torch_variables
from pcn_dist.errors import InputError


class Console(logging.Handler):
    """Writes each message to stderr, above any progress bar. Warnings and errors begin with their level."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        with contextlib.suppress(OSError):  # a full disk or a closed terminal must not end a run
            tqdm.write(prefix + self.format(record), file=sys.stderr)


def is_first_rank() -> bool:
    """Whether this process is rank 0. It reads the launcher's variables, and so works before the ranks have joined."""
    try:
        variables = {**os.environ, **torch_variables(os.environ)}
    except InputError:
        return True  # joining the ranks will raise this again, and it must then be shown
    return variables.get("RANK", "0") == "0"


def set_up_logging() -> None:
    """Send the package's messages to the console, and nowhere else."""
    logger = logging.getLogger("pcn_dist")
    logger.handlers = [Console()]
    logger.propagate = False
    logger.setLevel(logging.INFO if is_first_rank() else logging.ERROR)
