"""How fast images are decoded or cropped and text is tokenised, and each format's peak memory at ten times the rows.

python -m benchmarks.reading [speed] [crops] [text] [chat] [memory] [--rounds N] [--photos N] [--megabytes N N]

Linux only. Run it on an idle machine.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.cropping import crops
from benchmarks.samples import WRITERS, write_images
from benchmarks.tokenizing import chat, text
from benchmarks.watching import peak_memory

IMAGES, ROWS = 100_000, (10_000, 100_000)

# Importing is left out of the time.
_PREPARE = """
import sys, time
from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
started = time.perf_counter()
prepare(DataConfig(source=sys.argv[1], cache=sys.argv[2]))
print(time.perf_counter() - started)
"""


def preparing(source: Path, scratch: Path) -> list[str]:
    """A command that reads `source` into an empty cache, and prints its seconds."""
    shutil.rmtree(scratch / "cache", ignore_errors=True)
    return [sys.executable, "-c", _PREPARE, str(source), str(scratch / "cache")]


def speed(rounds: int, scratch: Path) -> None:
    source = write_images(scratch, IMAGES)
    seconds = [float(subprocess.check_output(preparing(source, scratch))) for _ in range(rounds)]
    spread = f"{min(seconds):.1f} to {max(seconds):.1f}"
    print(f"{IMAGES:,} JPEG images of 32 x 32: {statistics.median(seconds):.1f} s ({spread}).")


def memory() -> None:
    print(f"| Format | {' | '.join(f'{rows:,} rows, MiB' for rows in ROWS)} |\n|---|---|---|")
    for name, write in WRITERS.items():
        peaks = []
        for rows in ROWS:
            with tempfile.TemporaryDirectory() as scratch:
                peaks.append(peak_memory(preparing(write(Path(scratch), rows), Path(scratch))))
        print(f"| {name} | {' | '.join(f'{peak / 2**20:,.0f}' for peak in peaks)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["speed", "crops", "text", "chat", "memory"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--photos", type=int, default=5120, help="how many to crop in each round")
    parser.add_argument("--megabytes", type=float, nargs="+", default=[10, 100], help="the sizes of text to tokenise")
    arguments = parser.parse_args()
    if "speed" in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            speed(arguments.rounds, Path(scratch))
    if "crops" in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            crops(arguments.rounds, Path(scratch), arguments.photos)
    if "text" in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            text(arguments.rounds, Path(scratch), arguments.megabytes)
    if "chat" in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            chat(arguments.rounds, Path(scratch), arguments.megabytes)
    if "memory" in arguments.parts:
        memory()


if __name__ == "__main__":
    main()
