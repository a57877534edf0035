"""The time of a batch of `finetune-smollm2` against a plain loop of PEFT under the loss, and its checkpoint's size.

python -m benchmarks.lora [--rounds 3] [--batches 6] [--model NAME]
python -m benchmarks.lora --write FOLDER

Both sides train on one batch of generated conversations, again and again, on one thread or one GPU. They take turns,
and a side's time is the median of its batches after the first two. It fails if the median ratio is above 1.15, or if
a checkpoint has more than 5% of the bytes of the base as it was published.

`--write` only writes the generated conversations on which the recipe's result was measured.
"""

import argparse
import itertools
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import pcn_dist
from benchmarks.large_runs import WARM_UP, seconds_a_batch
from benchmarks.launching import train_command
from pcn_dist.training.experiment.config_files import config_for_training

RECIPE = "finetune-smollm2"
MOST_TIME = 1.15
MOST_SIZE = 0.05
SPLITS = {"train": 192, "validation": 16, "test": 48}  # how many conversations `--write` gives each

_COUNTS = ["two", "three", "four", "five", "six", "seven", "eight", "nine"]  # from 2 on
_GOODS = ["plums", "nails", "candles", "lemons", "ropes", "kettles", "blankets", "bricks", "spoons", "maps"]
_TOWNS = ["Oslo", "Lima", "Cairo", "Perth", "Turin", "Quebec", "Nairobi", "Osaka", "Porto", "Denver"]
_DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_ORDERS = [
    "Send {count} {goods} to {town} on {day}.",
    "On {day}, {town} needs {count} {goods}.",
    "Could {count} {goods} reach {town} by {day}?",
]

Messages = list[dict[str, str]]


def conversations(count: int) -> list[Messages]:
    """Return orders in words, each answered by a line for a ledger. No two have the same answer."""
    rng = random.Random(0)
    result = []
    for number, goods, town, day in rng.sample(list(itertools.product(_COUNTS, _GOODS, _TOWNS, _DAYS)), count):
        order = rng.choice(_ORDERS).format(count=number, goods=goods, town=town, day=day)
        line = f"{day[:3]} | {town} | {goods} x{_COUNTS.index(number) + 2}"
        turns = {"system": "Log the order.", "user": order, "assistant": line}
        result.append([{"role": role, "content": content} for role, content in turns.items()])
    return result


def write_splits(folder: Path, sizes: dict[str, int]) -> None:
    """Write a file of conversations for each split."""
    folder.mkdir(parents=True, exist_ok=True)
    remaining = iter(conversations(sum(sizes.values())))
    for split, size in sizes.items():
        lines = [json.dumps({"messages": messages}) + "\n" for messages in itertools.islice(remaining, size)]
        (folder / f"{split}.jsonl").write_text("".join(lines))


def run_recipe(model_name: str, samples: int, batches: int, device: str) -> tuple[float, int]:
    """Return the seconds of one of the recipe's batches, and the bytes of its checkpoint."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_splits(scratch / "talks", {"train": samples, "test": 1})
        settings = [
            f"data={{source: '{scratch}/talks', cache: '{scratch}', validation: 0}}",
            f"model.pretrained={model_name}",
            f"train={{epochs: {batches}, evaluate_every: 0, threads: 1}}",
            f"train.precision={'bf16' if device == 'cuda' else 'fp32'}",
            "checkpoint.best=null",
            f"run.dir={scratch}/run",
            "wandb.mode=disabled",
        ]
        result = subprocess.run(train_command(1, RECIPE, *settings), capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"The run failed:\n{result.stderr}")
        checkpoint_bytes = max(path.stat().st_size for path in scratch.glob("run/checkpoints/*.safetensors"))
        return seconds_a_batch(scratch / "run", samples), checkpoint_bytes


def run_plain_loop(model_name: str, config: Any, batches: int, device: str) -> tuple[float, int]:
    """Return the seconds of a batch in a loop that a user of PEFT would write, and the bytes of the published base."""
    base = transformers.AutoModelForCausalLM.from_pretrained(model_name, dtype="auto")
    base_bytes = sum(weight.nbytes for weight in base.parameters())
    if device == "cpu":
        base.float()
    model = peft.get_peft_model(base, peft.LoraConfig(task_type="CAUSAL_LM", **config.model.lora)).to(device).train()
    adapters = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.AdamW(adapters, config.learning.rate, fused=True)
    criterion = pcn_dist.PredictiveCodingLoss(model, steps=config.inference.steps)
    tokens, labels = _padded(conversations(config.train.batch_size + 1)[:-1], model_name)
    answer_tokens = int((labels >= 0).sum())

    def loss_of(rows: Tensor) -> Tensor:
        inputs = {"input_ids": tokens[rows].to(device), "labels": labels[rows].to(device)}
        with torch.autocast(device, torch.bfloat16, enabled=device == "cuda"):
            return model(**inputs, use_cache=False, num_items_in_batch=answer_tokens).loss

    seconds = []
    for _ in range(batches):
        started = time.perf_counter()
        for rows in torch.arange(len(tokens)).split(config.train.micro_batch):
            criterion(partial(loss_of, rows)).backward()
        torch.nn.utils.clip_grad_norm_(adapters, config.learning.clip)
        optimizer.step()
        optimizer.zero_grad()
        if device == "cuda":
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[WARM_UP:]), base_bytes


def _padded(batch: Sequence[Messages], model_name: str) -> tuple[Tensor, Tensor]:
    """Return the tokens of some conversations, and the labels of their answers, padded to the longest."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(model_name)
    tokens = []
    labels = []
    for messages in batch:
        prompt = tokenizer.apply_chat_template(messages[:-1], add_generation_prompt=True)["input_ids"]
        whole = tokenizer.apply_chat_template(messages)["input_ids"]
        tokens.append(torch.tensor(whole))
        labels.append(torch.tensor([-100] * len(prompt) + whole[len(prompt) :]))
    return pad_sequence(tokens, batch_first=True), pad_sequence(labels, batch_first=True, padding_value=-100)


def main() -> None:
    config = config_for_training(RECIPE, ["data.source=digits"])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--batches", type=int, default=6)
    parser.add_argument("--model", default=config.model.pretrained)
    parser.add_argument("--write", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.write:
        write_splits(arguments.write, SPLITS)
        return

    torch.set_num_threads(1)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    ours = []
    plain = []
    for _ in range(arguments.rounds):
        seconds, checkpoint_bytes = run_recipe(arguments.model, config.train.batch_size, arguments.batches, device)
        ours.append(seconds)
        seconds, base_bytes = run_plain_loop(arguments.model, config, arguments.batches, device)
        plain.append(seconds)

    ratios = [own / other for own, other in zip(ours, plain, strict=True)]
    ratio = statistics.median(ratios)
    share = checkpoint_bytes / base_bytes
    print("| Measure | The recipe | Against | Ratio | Target |\n" + "|---" * 5 + "|")
    times = f"{statistics.median(ours):.2f} | {statistics.median(plain):.2f} in a plain loop"
    print(f"| Seconds a batch | {times} | {ratio:.2f} ({min(ratios):.2f} to {max(ratios):.2f}) | {MOST_TIME} |")
    sizes = f"{checkpoint_bytes / 1e6:.1f} | {base_bytes / 1e6:.1f} of the base"
    print(f"| MB of a checkpoint | {sizes} | {share:.3f} | {MOST_SIZE} |")
    if ratio > MOST_TIME or share > MOST_SIZE:
        sys.exit("A target is missed.")


if __name__ == "__main__":
    main()
