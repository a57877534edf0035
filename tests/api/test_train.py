"""`pcn_dist.train`, as a notebook uses it."""

import logging
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist.training.experiment.experiment import Experiment
from tests.support.runs import digit_arrays, on_tiny, refusal, summary, train, weights, without_report


@pytest.fixture(autouse=True)
def no_report():
    with without_report():
        yield


def process_state():
    loggers = [(list(own.handlers), own.level, own.propagate) for own in map(logging.getLogger, ("", "pcn_dist"))]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return (
        loggers,
        handlers,
        torch.get_num_threads(),
        dict(os.environ),
        torch.get_rng_state().tolist(),
        torch.backends.cudnn.allow_tf32,
    )


def test_it_equals_the_command_line_twice_and_off_the_main_thread_and_leaves_all_as_found(tmp_path, tiny):
    train(tmp_path / "cli", *on_tiny(tiny))
    before = process_state()
    first = pcn_dist.train("digits", [*on_tiny(tiny), f"run.dir={tmp_path}/first", "train.threads=2"])
    with ThreadPoolExecutor(1) as thread:
        second = thread.submit(pcn_dist.train, tmp_path / "cli/config.yaml", {"run.dir": tmp_path / "second"}).result()
    assert process_state() == before
    assert_close(first.network.state_dict(), weights(tmp_path / "cli"))
    assert_close(second.network.state_dict(), weights(tmp_path / "cli"), rtol=0, atol=0)


def test_ctrl_c_saves_the_run_and_then_interrupts(tmp_path, tiny, monkeypatch):
    train_on = Experiment.train_on
    monkeypatch.setattr(
        Experiment, "train_on", lambda *a: (a[2].index == 1 and signal.raise_signal(signal.SIGINT)) or train_on(*a)
    )
    with pytest.raises(KeyboardInterrupt):
        pcn_dist.train("digits", [*on_tiny(tiny), f"run.dir={tmp_path}"])
    assert summary(tmp_path)["status"] == "stopped" and summary(tmp_path)["batches"] in (2, 3)


def test_a_run_on_the_callers_data_and_network_resumes_and_loads_when_given_them(tmp_path):
    def network(activation=nn.Tanh):
        torch.manual_seed(0)
        return pcn_dist.from_sequential(nn.Sequential(nn.Linear(64, 16), activation(), nn.Linear(16, 10)), 64)

    data, config = (
        digit_arrays(200, 50),
        {"learning": {"optimizer": "adam", "rate": 0.02}, "train": {"epochs": 6, "batch_size": 32}},
    )
    own, run = network(), [f"run.dir={tmp_path}/parts"]
    whole = pcn_dist.train(config, [f"run.dir={tmp_path}/whole"], data, own)
    assert whole.network is own and whole.evaluate()["test/top1"] > 0.6
    pcn_dist.train(config, [*run, "train.max_batches=9"], data, network())
    with pytest.raises(pcn_dist.InputError, match="another network"):
        pcn_dist.train(config, run, data, network(nn.ReLU))
    with pytest.raises(pcn_dist.InputError, match="does not hold the data"):
        pcn_dist.train(config, run, digit_arrays(200, 49), network())
    assert "data=..." in refusal("resume", tmp_path / "parts")
    pcn_dist.train(config, run, data, network())
    with pytest.raises(pcn_dist.InputError, match=r"network=\.\.\."):
        pcn_dist.load(tmp_path / "parts")
    loaded = pcn_dist.load(tmp_path / "parts", network=network())
    assert torch.equal(loaded.scores(data["x_test"]), whole.scores(data["x_test"]))
    with pytest.raises(pcn_dist.InputError, match=r"data=\.\.\."):
        loaded.evaluate()


def test_a_models_infer_uses_the_runs_own_preprocessing(tmp_path):
    model, images = (
        pcn_dist.train("digits", [f"run.dir={tmp_path}", "train.epochs=1", "data.normalize=true"]),
        digit_arrays()["x_test"][:4],
    )
    assert_close(model.infer(images).output, model.scores(images))
    state = model.infer(images, ["3", "1", "4", "1"], record=True, steps=5)
    assert state.value("label").argmax(1).tolist() == [3, 1, 4, 1] and state.history.latents[0].shape == (6, 4, 128)


def test_under_notebook_launcher(tmp_path, tiny):
    script = f"""
import socket, accelerate, pcn_dist
def twice():
    for name in "ab":
        pcn_dist.train("digits", {on_tiny(tiny)} + [f"run.dir={tmp_path}/{{name}}"]).classes
with socket.socket() as free:
    free.bind(("127.0.0.1", 0))
    port = free.getsockname()[1]
accelerate.notebook_launcher(twice, num_processes=2, use_port=str(port))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert [summary(tmp_path / name)["world_size"] for name in "ab"] == [2, 2]
