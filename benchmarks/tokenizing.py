"""The time and peak memory of tokenising documents and conversations, at two sizes.

They are the parts `text` and `chat` of `benchmarks.reading`.
"""

import json
import shutil
import statistics
import string
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.watching import peak_memory

TOKENIZER = "distilbert/distilgpt2"
CHAT_TOKENIZER = "HuggingFaceTB/SmolLM2-135M-Instruct"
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
prepare(DataConfig(source=source, cache=cache, tokenizer=tokenizer, context=1024))
pathlib.Path(result).write_text(str(time.perf_counter() - started))
"""


Writer = Callable[[Path, Iterator[str]], Path]


def text(rounds: int, scratch: Path, megabytes: list[float]) -> None:
    """Print the table for documents."""
    writers = {"JSON Lines": _write_json_lines, "Parquet": _write_parquet, "One .txt": _write_txt}
    _print_table(writers, TOKENIZER, rounds, scratch, megabytes)


def chat(rounds: int, scratch: Path, megabytes: list[float]) -> None:
    """Print the table for conversations, each of which is a document cut into four turns."""
    writers = {"JSON Lines": _write_chat_lines, "One JSON list": _write_chat_list, "Parquet": _write_chat_parquet}
    _print_table(writers, CHAT_TOKENIZER, rounds, scratch, megabytes)


def _print_table(
    writers: dict[str, Writer], tokenizer: str, rounds: int, scratch: Path, megabytes: list[float]
) -> None:
    """Print a row for each format and size: the median seconds, the speed, and the largest process's peak memory."""
    print("| Format | MB of text | Seconds | MB a second | Peak MiB |\n|---|---|---|---|---|")
    for name, write in writers.items():
        for size in megabytes:
            source = write(scratch, _documents(int(size * 10**6)))
            measured = [_measure(source, scratch, tokenizer) for _ in range(rounds)]
            seconds = statistics.median(seconds for seconds, _ in measured)
            peak = max(peak for _, peak in measured)
            print(f"| {name} | {size:g} | {seconds:.1f} | {size / seconds:.2f} | {peak / 2**20:,.0f} |", flush=True)


def _measure(source: Path, scratch: Path, tokenizer: str) -> tuple[float, int]:
    """Return the seconds and the peak bytes of reading `source` into an empty cache."""
    cache = scratch / "cache"
    result = scratch / "seconds.txt"
    shutil.rmtree(cache, ignore_errors=True)
    peak = peak_memory([sys.executable, "-c", _PREPARE, str(source), str(cache), tokenizer, str(result)])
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


def _conversations(documents: Iterator[str]) -> Iterator[dict[str, list[dict[str, str]]]]:
    roles = ["user", "assistant"] * 2
    for document in documents:
        length = len(document) // len(roles) + 1
        texts = [document[turn * length : (turn + 1) * length] for turn in range(len(roles))]
        yield {"messages": [{"role": role, "content": text} for role, text in zip(roles, texts, strict=True)]}


def _write_chat_lines(folder: Path, documents: Iterator[str]) -> Path:
    path = folder / "conversations.jsonl"
    with path.open("w") as file:
        file.writelines(json.dumps(row) + "\n" for row in _conversations(documents))
    return path


def _write_chat_list(folder: Path, documents: Iterator[str]) -> Path:
    path = folder / "conversations.json"
    path.write_text(json.dumps(list(_conversations(documents))))  # on one line, which is the hardest case
    return path


def _write_chat_parquet(folder: Path, documents: Iterator[str]) -> Path:
    path = folder / "conversations.parquet"
    pq.write_table(pa.Table.from_pylist(list(_conversations(documents))), path)
    return path
