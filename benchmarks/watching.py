"""A command's peak memory. Linux only."""

import contextlib
import subprocess
import sys
import tempfile
import time

import psutil


def peak_memory(command: list[str]) -> int:
    """In bytes that are not backed by a file, for the largest of its processes."""
    with tempfile.TemporaryFile("w+") as log:
        job, peak = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT), 0
        while job.poll() is None:
            with contextlib.suppress(psutil.Error):
                for process in (job, *job.children()):
                    memory = process.memory_info()
                    peak = max(peak, memory.rss - memory.shared)
            time.sleep(0.02)
        if job.returncode:
            log.seek(0)
            sys.exit(log.read())
    return peak
