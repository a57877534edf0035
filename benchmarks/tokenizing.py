"""The time and peak memory of tokenising documents, at two sizes. It is the part `text` of `benchmarks.reading`."""

import json
import shutil
import statistics
import string
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.watching import peak_memory

TOKENIZER = "distilbert/distilgpt2"
_KINDS_OF_WORD = 50_000
_MOST_WORDS = 1000  # in a document

# Importing transformers is left out of the time.
_PREPARE = """
import pathlib, sys, time
from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from pcn_dist.data.tokenizers import HuggingFaceTokenizer
source, cache, tokenizer, result = sys.argv[1:]
HuggingFaceTokenizer(tokenizer)
started = time.perf_counter()
prepare(DataConfig(source=source, cache=cache, tokenizer=tokenizer))
pathlib.Path(result).write_text(str(time.perf_counter() - started))
"""


def text(rounds: int, scratch: Path, megabytes: list[float]) -> None:
    """Print a row for each format and size: the median seconds, the speed, and the largest process's peak memory."""
    print("| Format | MB of text | Seconds | MB a second | Peak MiB |\n|---|---|---|---|---|")
    for name, write in (("JSON Lines", _write_json_lines), ("Parquet", _write_parquet), ("One .txt", _write_txt)):
        for size in megabytes:
            source = write(scratch, _documents(int(size * 10**6)))
            measured = [_measure(source, scratch) for _ in range(rounds)]
            seconds = statistics.median(seconds for seconds, _ in measured)
            peak = max(peak for _, peak in measured)
            print(f"| {name} | {size:g} | {seconds:.1f} | {size / seconds:.2f} | {peak / 2**20:,.0f} |", flush=True)


def _measure(source: Path, scratch: Path) -> tuple[float, int]:
    """Return the seconds and the peak bytes of reading `source` into an empty cache."""
    cache = scratch / "cache"
    result = scratch / "seconds.txt"
    shutil.rmtree(cache, ignore_errors=True)
    peak = peak_memory([sys.executable, "-c", _PREPARE, str(source), str(cache), TOKENIZER, str(result)])
    return float(result.read_text()), peak


def _documents(characters: int) -> Iterator[str]:
    """Yield documents of made-up words, as frequent as Zipf's law has them, until they have so many characters."""
    rng = np.random.default_rng(0)
    letters = list(string.ascii_lowercase)
    words = np.array(["".join(rng.choice(letters, rng.integers(1, 9))) for _ in range(_KINDS_OF_WORD)])
    while characters > 0:
        ranks = rng.zipf(1.2, rng.integers(1, _MOST_WORDS)) % _KINDS_OF_WORD
        document = " ".join(words[ranks].tolist()) + "."
        characters -= len(document)
        yield document


def _write_json_lines(folder: Path, documents: Iterator[str]) -> Path:
    path = folder / "documents.jsonl"
    with path.open("w") as file:
        file.writelines(json.dumps({"text": document}) + "\n" for document in documents)
    return path


def _write_parquet(folder: Path, documents: Iterator[str]) -> Path:
    path = folder / "documents.parquet"
    pq.write_table(pa.table({"text": list(documents)}), path)  # as one row group, which is the hardest case
    return path


def _write_txt(folder: Path, documents: Iterator[str]) -> Path:
    path = folder / "documents.txt"
    with path.open("w") as file:
        file.writelines(document + "\n" for document in documents)
    return path
