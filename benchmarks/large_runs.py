"""Whole runs of a transformer, as `peak_memory`, `fsdp_speed` and `lora` make and time them."""

import json
import random
import statistics
from pathlib import Path

from benchmarks.launching import train_command

WARM_UP = 2  # batches that are not timed


def transformer_command(
    ranks: int, scratch: Path, *overrides: str, blocks: int, width: int, context: int, batch: int, batches: int
) -> list[str]:
    """Return the command that trains `text-1b`'s recipe at this size, in `scratch / "run"`, with one thread a rank."""
    corpus = scratch / "corpus.txt"
    characters = 2 * (batches * batch + 1) * context  # half of them are held out
    corpus.write_text("".join(random.Random(0).choices("abcdefg \n", k=characters)))
    settings = [
        f"data={{source: '{corpus}', cache: '{scratch}', context: {context}, tokenizer: bytes, test_share: 0.5}}",
        f"model.args={{blocks: {blocks}, width: {width}, heads: 4}}",
        f"train={{batch_size: {batch}, micro_batch: null, max_batches: {batches}, precision: fp32, threads: 1}}",
        "run.timeout=3600",
        f"run.dir={scratch}/run",
        "wandb.mode=disabled",
    ]
    return train_command(ranks, "text-1b", *settings, *overrides)


def seconds_a_batch(run: Path, batch_size: int) -> float:
    """Return the median time of a run's batches after the warm-up, as its own log has it."""
    rows = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    return statistics.median(batch_size / row["time/samples_per_second"] for row in rows[WARM_UP:])
