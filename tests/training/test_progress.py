import os
import pty
import re
import subprocess
import sys
import termios

import pytest

from tests.support.runs import metrics, on_tiny, on_tiny_text, train


def test_a_log_file_gets_plain_lines(tmp_path, tiny):
    text = train(tmp_path, *on_tiny(tiny)).err
    assert re.search(r"^batch 1/6, epoch 1, loss \S+, energy .* samples/s, .* left$", text, re.MULTILINE)
    assert "\r" not in text and "\x1b" not in text


def test_under_a_centred_nudge_the_line_shows_the_loss_and_the_energy_over_beta(tmp_path, monkeypatch):
    monkeypatch.setattr("pcn_dist.training.progress.LINE_SECONDS", 0)
    text = train(tmp_path / "run", *on_tiny_text(tmp_path), "learning.beta=0.1", config="shakespeare-gpt").err
    lines = re.findall(r"^batch \d/6, epoch 1, loss (\S+), energy/beta (\S+),", text, re.MULTILINE)
    tokens_in_a_sample = 8
    for (loss, energy), row, beta in zip(lines, metrics(tmp_path / "run"), [0.1, -0.1] * 3, strict=True):
        assert row["train/energy_over_beta"] == pytest.approx(row["train/energy"] / beta / tokens_in_a_sample, rel=1e-5)
        assert [float(loss), float(energy)] == pytest.approx([row["train/loss"], row["train/energy_over_beta"]], 1e-3)


def test_under_a_reach_the_energy_over_beta_lies_within_that_share_of_the_loss(tmp_path, tiny):
    """At its minimum the energy has fallen by half of what the errors absorb, which is at most the reach."""
    nudge = "learning={nudged: loss, nudging: centred, beta: 1, reach: 0.02}"
    train(tmp_path, *on_tiny(tiny), nudge, "inference={method: error, optimizer: secant, steps: 5}")
    for row, sign in zip(metrics(tmp_path), [1, -1] * 3, strict=True):
        assert sign * (1 - row["train/energy_over_beta"] / row["train/loss"]) == pytest.approx(0.01, abs=0.002)


def test_a_terminal_gets_a_bar_with_rate_and_time_left(tmp_path, tiny):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    arguments = [sys.executable, "-m", "pcn_dist", "train", "digits", f"run.dir={tmp_path}", *on_tiny(tiny)]
    subprocess.run(arguments, stderr=terminal, check=True, timeout=120)
    text = os.read(screen, 65536).decode()
    os.close(screen)
    os.close(terminal)
    assert re.search(r"\| \d/6 \[\d\d:\d\d<\d\d:\d\d, +[\d.]+(batch/s|s/batch)\]", text)
