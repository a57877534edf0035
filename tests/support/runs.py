"""Running commands in this process, and reading what a run leaves."""

import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import safetensors.torch

from pcn_dist.cli.main import main
from pcn_dist.data.formats.digits import digits

REPOSITORY = Path(__file__).parents[2]


class Result(NamedTuple):
    status: int
    out: str
    err: str


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
    return Result(status, out.getvalue(), err.getvalue())


def succeed(*arguments):
    result = command(*arguments)
    assert result.status == 0, result.err
    return result


def refusal(*arguments):
    """The one message of a command that must end with exit status 2."""
    result = command(*arguments)
    errors = [line for line in result.err.splitlines() if line.startswith("error: ")]
    assert result.status == 2 and len(errors) == 1 and "Traceback" not in result.err, result
    return errors[0]


def without_report():
    """Drawing takes longer than a tiny run does."""
    return mock.patch("pcn_dist.runs.report.page.write_report", return_value={})


def train(folder, *overrides, config="digits", report=False):
    with contextlib.nullcontext() if report else without_report():
        return succeed("train", config, f"run.dir={folder}", *overrides)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def metrics(folder):
    return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]


def history(folder):
    """The rows of `metrics.jsonl`, less what depends on the clock."""
    return [{key: value for key, value in row.items() if not key.startswith("time/")} for row in metrics(folder)]


def weights(folder):
    return safetensors.torch.load(Path(folder, "model.safetensors").read_bytes())


def digit_arrays(train=None, test=None):
    """The bundled digits, as bytes from 0 to 240."""
    arrays = {}
    for name, count in (("train", train), ("test", test)):
        split = digits().splits[name]
        arrays[f"x_{name}"], arrays[f"y_{name}"] = split.inputs[:count] * np.uint8(15), split.labels[:count]
    return arrays


def tiny_data(folder):
    random = np.random.default_rng(0)
    for name, frames in (("still", ()), ("moving", (3,))):
        arrays = {}
        for split, count in (("train", 23), ("test", 7)):
            arrays[f"x_{split}"] = random.integers(256, size=(count, *frames, 8, 8), dtype=np.uint8)
            arrays[f"y_{split}"] = np.arange(count) % 10
        np.savez(folder / f"{name}.npz", **arrays)
    return {name: folder / f"{name}.npz" for name in ("still", "moving")}


def on_tiny(tiny, moves=False):
    """Two epochs of batches of 11, 11 and 1: on three ranks the shards are uneven, and then two are empty."""
    return [f"data.source={tiny['moving' if moves else 'still']}", "train.batch_size=11", "train.epochs=2"]


def on_tiny_text(folder):
    """Six batches for a small transformer, with an evaluation after every second. It goes with `shakespeare-gpt`."""
    words = np.random.default_rng(0).choice(["rain", "on", "the", "roof", "all", "night"], 300)
    Path(folder, "rain.txt").write_text(" ".join(words))
    return [
        f"data.source={folder}/rain.txt",
        "data.context=8",
        "model.args={blocks: 2, width: 16, heads: 2}",
        "train={max_batches: 6, batch_size: 7, evaluate_batches: 2, precision: fp32}",
    ]
