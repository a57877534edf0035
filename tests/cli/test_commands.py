import inspect
import re
import shlex
import subprocess
import sys

import pytest

from pcn_dist.cli import commands
from pcn_dist.cli.arguments import build_parser, parse
from tests.support.runs import REPOSITORY, succeed

# As `pcn-dist --help` lists them, so that a new command is tested too.
COMMANDS = re.findall(r"^    (\w+)", build_parser().format_help(), re.MULTILINE)


def test_help_lists_every_command():
    public = [name for name, value in vars(commands).items() if inspect.isfunction(value) and not name.startswith("_")]
    own = [name for name in public if getattr(commands, name).__module__ == commands.__name__]
    assert sorted(COMMANDS) == sorted(own) and "train" in COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_that_parses_and_loads_nothing_heavy(name):
    arguments = [sys.executable, "-X", "importtime", "-m", "pcn_dist", name, "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    example = result.stdout.partition("example:\n  pcn-dist ")[2].splitlines()[0]
    assert parse(shlex.split(example)).command == name
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"torch", "numpy", "matplotlib", "wandb"}


def test_init_copies_the_templates_and_keeps_what_the_user_changed(tmp_path):
    succeed("init", tmp_path)
    for name in ("configs/digits.yaml", "configs/sweeps/wandb.yaml", "launch/cpu.yaml", "slurm/train.sbatch"):
        assert (tmp_path / name).read_bytes() == (REPOSITORY / name).read_bytes()
    (tmp_path / "configs/digits.yaml").write_text("mine")
    assert "Kept" in succeed("init", tmp_path).err and (tmp_path / "configs/digits.yaml").read_text() == "mine"
