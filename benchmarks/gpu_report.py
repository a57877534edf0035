"""Runs what cannot be run without a GPU, and writes all that it prints into one file that you can send us.

That is the doctor, the tests that skip without a GPU, and the main benchmarks. It goes on after a part that fails.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TextIO

import torch

# The arguments of `python` for each part.
PARTS = {
    "Versions and hardware": ["-m", "torch.utils.collect_env"],
    "Doctor": ["-m", "pcn_dist", "doctor"],
    "Tests": ["-m", "pytest", "-m", "gpu", "--tb=short", "--durations=10"],
    "Speed": ["-m", "benchmarks.speed", "--no-peers"],
    "Memory": ["-m", "benchmarks.loss_memory"],
}


def write_report(path: Path, parts: Mapping[str, Sequence[str]]) -> bool:
    """Run each part, print its output and write it to `path`, and return whether all succeeded."""
    outcomes = {}
    with path.open("w", encoding="utf-8") as report:
        for title, arguments in parts.items():
            _write(report, f"\n===== {title}: python {' '.join(arguments)}\n")
            started = time.monotonic()
            outcomes[title] = _run(report, arguments)
            _write(report, f"({time.monotonic() - started:.0f} s)\n")
        _write(report, "\n===== Summary\n")
        for title, status in outcomes.items():
            outcome = f"FAILED with status {status}" if status else "ok"
            _write(report, f"{title}: {outcome}\n")
    return not any(outcomes.values())


def _run(report: TextIO, arguments: Sequence[str]) -> int:
    command = [sys.executable, "-u", *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as job:
        for line in job.stdout or ():
            _write(report, line)
    return job.returncode


def _write(report: TextIO, text: str) -> None:
    for stream in (sys.stdout, report):
        print(text, end="", file=stream, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-report.txt"), help="the file (gpu-report.txt)")
    arguments = parser.parse_args()
    parts = PARTS
    if not torch.cuda.is_available():  # these two show why
        parts = {title: PARTS[title] for title in ("Versions and hardware", "Doctor")}
    succeeded = write_report(arguments.output, parts)
    print(f"\nThe report is in {arguments.output}. It names this machine and its paths, so read it before you send it.")
    if not torch.cuda.is_available():
        sys.exit("torch sees no GPU, so no test and no benchmark was run.")
    sys.exit(0 if succeeded else 1)


if __name__ == "__main__":
    main()
