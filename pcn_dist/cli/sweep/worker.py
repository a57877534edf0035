"""What runs in the process of one of a sweep's jobs. It imports no torch, so that it can choose the GPU first."""

import multiprocessing
import os
import runpy
import signal
import sys
import threading
from pathlib import Path

_STDOUT = 1
_STDERR = 2


def run_command(arguments: list[str], environment: dict[str, str], log_path: Path) -> None:
    """Become `pcn-dist ARGUMENTS`, with this environment, and append all output to a file."""
    os.environ.clear()
    os.environ.update(environment)
    with log_path.open("ab") as log_file:
        os.dup2(log_file.fileno(), _STDOUT)
        os.dup2(log_file.fileno(), _STDERR)
    multiprocessing.set_start_method(None, force=True)  # a user's code gets the usual one, and not the sweep's
    threading.Thread(target=_stop_with_the_sweep, daemon=True).start()
    sys.argv = ["pcn-dist", *arguments]
    runpy.run_module("pcn_dist", run_name="__main__")


def _stop_with_the_sweep() -> None:
    """Wait for the sweep's process to die, and then ask this job to save and stop, which frees its folder."""
    sweep = multiprocessing.parent_process()
    assert sweep is not None
    sweep.join()
    signal.raise_signal(signal.SIGTERM)
