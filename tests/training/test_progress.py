import os
import pty
import re
import subprocess
import sys
import termios

from tests.support.runs import on_tiny, train


def test_a_log_file_gets_plain_lines(tmp_path, tiny):
    text = train(tmp_path, *on_tiny(tiny)).err
    assert re.search(r"^batch 1/6, epoch 1, energy .* samples/s, .* left$", text, re.MULTILINE)
    assert "\r" not in text and "\x1b" not in text


def test_a_terminal_gets_a_bar_with_rate_and_time_left(tmp_path, tiny):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    arguments = [sys.executable, "-m", "pcn_dist", "train", "digits", f"run.dir={tmp_path}", *on_tiny(tiny)]
    subprocess.run(arguments, stderr=terminal, check=True, timeout=120)
    text = os.read(screen, 65536).decode()
    os.close(screen)
    os.close(terminal)
    assert re.search(r"\| \d/6 \[\d\d:\d\d<\d\d:\d\d, +[\d.]+(batch/s|s/batch)\]", text)
