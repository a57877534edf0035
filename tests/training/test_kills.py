"""The short form of the fault benchmark, which kills jobs of `accelerate launch` and compares bits."""

import re
import sys

import pytest

from benchmarks import faults
from benchmarks.launching import train_command
from tests.support.processes import command_on


def undisturbed_from_the_fork_server(ranks, *arguments):
    """Stands for `train_command`. The run that is only compared with needs no launcher."""
    if not any(argument.endswith("/undisturbed") for argument in arguments):
        return train_command(ranks, *arguments)
    command_on(ranks, "train", *arguments)
    return [sys.executable, "-c", "pass"]


@pytest.mark.parametrize("flags", [[], ["--fsdp"], ["--stages"]], ids=["allreduce", "fsdp", "stages"])
def test_kills_at_random_moments_and_inside_a_save_change_no_bit(flags, monkeypatch, capsys):
    monkeypatch.setattr(faults, "train_command", undisturbed_from_the_fork_server)
    monkeypatch.setattr(sys, "argv", ["faults", "--kills", "2", *flags])
    faults.main()
    output = capsys.readouterr().out
    # The first kill waits for a write, which a lone file may outrun. The second comes at a random moment.
    assert re.search("2 kills, [12] inside" if flags else "2 kills", output), output
