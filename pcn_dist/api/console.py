"""Messages for people go to stderr, from rank 0. Results go to stdout."""

import contextlib
import logging
import os
import sys

from tqdm import tqdm

from pcn_dist.distributed.launchers import torch_variables
from pcn_dist.errors import InputError


class Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        with contextlib.suppress(OSError):  # a full disk or a closed terminal must not end a run
            tqdm.write(prefix + self.format(record), file=sys.stderr)  # it keeps a progress bar whole


def is_first_rank() -> bool:
    with contextlib.suppress(InputError):  # which joining the ranks will report
        return ({**os.environ, **torch_variables(os.environ)}).get("RANK", "0") == "0"
    return True


def set_up_logging() -> None:
    logger = logging.getLogger("pcn_dist")
    logger.handlers, logger.propagate = [Console()], False
    logger.setLevel(logging.INFO if is_first_rank() else logging.ERROR)
