"""The README, followed from a built wheel in an empty folder."""

import ast
import csv
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions

import pytest

from tests.support.pages import code_blocks
from tests.support.runs import REPOSITORY, summary


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The `bin` of a new venv with the wheel in it. Its dependencies are borrowed, since torch takes minutes."""
    root = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", root, REPOSITORY], check=True)
    venv.create(root / "venv", symlinks=True)
    python, (wheel,) = root / "venv/bin/python", root.glob("*.whl")
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel], check=True)
    (packages,) = root.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    launcher = python.with_name("accelerate")
    launcher.write_text(f'#!/bin/sh\nexec "{python}" -m accelerate.commands.accelerate_cli "$@"\n')
    launcher.chmod(0o755)
    assert (packages / "pcn_dist/py.typed").exists()
    return python.parent


def shell(script, folder, installed):
    environment = os.environ | {"PATH": f"{installed}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": ""}
    result = subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_readmes_commands_and_example(installed, tmp_path):
    assert shell("python -c 'import pcn_dist; print(pcn_dist.__file__)'", tmp_path, installed).startswith(
        str(installed.parent)
    )
    output = shell(code_blocks("README.md", "sh")[1], tmp_path, installed)
    assert next(csv.DictReader(output.splitlines()))["prediction"] == "4" and "Verdict: " in output
    assert summary(tmp_path / "runs/first")["world_size"] == 2
    assert all(
        (tmp_path / name).exists() for name in ("runs/first/report.html", "slurm/sweep.sbatch", "configs/digits.yaml")
    )
    (tmp_path / "example.py").write_text(code_blocks("README.md", "python")[1])
    assert shell("python example.py", tmp_path, installed) == "4\n"


def test_the_readmes_first_script_learns_as_it_is_pasted(installed, tmp_path):
    (tmp_path / "pasted.py").write_text(code_blocks("README.md", "python")[0])
    output = shell("python pasted.py", tmp_path, installed)
    assert float(re.search(r"accuracy ([\d.]+)%", output)[1]) > 90  # guessing gives 50


def test_make_demo_settles_and_reaches_95_percent_on_two_ranks(installed, tmp_path):
    """The README's other `make` command is what runs this."""
    assert re.findall(r"^make (\w+)", code_blocks("README.md", "sh")[0], re.MULTILINE) == ["demo", "test"]
    shell(
        f"pcn-dist init . && make -f '{REPOSITORY}/Makefile' --old-file setup BIN='{installed}' demo",
        tmp_path,
        installed,
    )
    (folder,) = tmp_path.glob("runs/*")
    assert summary(folder)["world_size"] == 2 and summary(folder)["test/top1"] >= 0.95
    assert max(summary(folder)[f"{sign}inference_residual"] for sign in ("", "negative_nudge/")) < 0.05


def test_everything_that_the_package_imports_is_a_declared_dependency():
    imported = set()
    for path in REPOSITORY.glob("pcn_dist/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", alias.name).split(".")[0] for alias in node.names}
    owners = packages_distributions()
    needed = {owners[name][0].lower() for name in imported - sys.stdlib_module_names - {"pcn_dist", "imagecodecs"}}
    declared = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["dependencies"]
    assert needed == {requirement.split(">")[0] for requirement in declared}
