import subprocess
import sys

import pytest

from tests.support.runs import REPOSITORY, succeed


@pytest.mark.parametrize("name", ["train", "evaluate", "predict", "audit", "generate", "report", "export", "init"])
def test_help_has_an_example_and_loads_nothing_heavy(name):
    arguments = [sys.executable, "-X", "importtime", "-m", "pcn_dist", name, "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert f"example:\n  pcn-dist {name} " in result.stdout
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"torch", "numpy", "matplotlib", "wandb"}


def test_init_copies_the_templates_and_keeps_what_the_user_changed(tmp_path):
    succeed("init", tmp_path)
    for name in ("configs/digits.yaml", "configs/sweeps/wandb.yaml", "launch/cpu.yaml", "slurm/train.sbatch"):
        assert (tmp_path / name).read_bytes() == (REPOSITORY / name).read_bytes()
    (tmp_path / "configs/digits.yaml").write_text("mine")
    assert "Kept" in succeed("init", tmp_path).err and (tmp_path / "configs/digits.yaml").read_text() == "mine"
