"""The fixtures that the releases stored, and the cases that they were made from."""

import importlib
import shutil
import sys
from pathlib import Path
from unittest import mock

import safetensors.torch
from torch.testing import assert_close

from tests.support.runs import REPOSITORY

RELEASES = REPOSITORY / "tests/fixtures/releases"
with mock.patch.object(sys, "path", [str(RELEASES), *sys.path]):
    cases = importlib.import_module("released_cases")  # pickles know it by this name


def copy_run(release, name, folder=None):
    """Copies a run and its data into the working folder. Returns the run's path, which is `runs/NAME` by default."""
    shutil.copy(RELEASES / "text.txt", ".")
    return shutil.copytree(RELEASES / release / "runs" / name, Path(folder or f"runs/{name}").absolute())


def assert_as_released(weights, release, name):
    """Training moves a weight by about 0.01. In fp16, machines round their products differently."""
    expected = safetensors.torch.load_file(RELEASES / release / f"resumed/{name}.safetensors")
    assert_close(dict(weights), expected, rtol=1e-4, atol=3e-4 if name == "fp16" else 2e-5)
