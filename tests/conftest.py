import gc
import logging
import os
import signal
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
import torch

from tests.support.runs import REPOSITORY, tiny_data

# The tests that `make check` leaves out, as patterns of `folder/file.py::test`. Most of them start processes, compile,
# or train whole runs.
SLOW = [
    "*/test_ranks.py::*",
    "*::*_ranks*",
    "*::*compile*",
    "api/test_real_loops.py::*",
    "api/test_train.py::*",
    "cli/doctor/*",
    "cluster/*",
    "compiler/*",
    "distributed/test_launchers.py::*",
    "engine/test_16_bits.py::test_each_update_*",
    "engine/test_devices.py::*",
    "loss/test_real_models.py::*",
    "project/test_benchmarks.py::*",
    "project/test_docs.py::test_the_example_*",
    "project/test_examples.py::*",
    "project/test_experiments.py::*",
    "project/test_install.py::*",
    "project/test_pickles.py::test_a_new_process_*",
    "project/test_recipes.py::*",
    "project/test_released.py::*",
    "project/test_releases.py::test_a_run_*",
    "training/*",
]


def pytest_configure():
    gc.set_threshold(100_000, 50, 100)  # as in support/startup/sitecustomize.py
    sys.dont_write_bytecode = False


def pytest_collection_finish():
    gc.freeze()  # the libraries stay to the end, so no collection needs to look at them


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the marks
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.nodeid.removeprefix("tests/").partition("[")[0]
        if any(fnmatchcase(name, pattern) for pattern in SLOW):
            item.add_marker(pytest.mark.slow)
    # The workers take whole files, in this order. Slurm's take longest, and the quick ones fill the gaps at the end.
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path.parent.name != "cluster", item.path not in slow_files))


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """Nothing of the user's is read or written but Hugging Face's cache, and W&B never has a key to go online with."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        if "HF_HOME" not in os.environ:  # so that a model is downloaded once, and not by each process
            patch.setenv("HF_HOME", str(Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "huggingface")))
        # A child would otherwise compile the package at each start.
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        paths = [REPOSITORY / "tests/support/startup", REPOSITORY]
        patch.setenv("PYTHONPATH", os.pathsep.join(map(str, paths)), prepend=os.pathsep)
        for name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_", "SBATCH_", "ACCELERATE_"))]:
            patch.delenv(name)
        for name in ("XDG_CACHE_HOME", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "NETRC"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_MODE", "disabled")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("ACCELERATE_USE_CPU", "true")
        patch.setenv("OMP_NUM_THREADS", "1")
        torch.set_num_threads(1)
        # A shell's background job ignores Ctrl-C, and so would every process that the tests start.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        yield


@pytest.fixture(autouse=True)
def same_start():
    torch.manual_seed(0)
    torch.set_flush_denormal(False)  # a command sets it for its whole process


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Paths of 23 training and 7 test samples: `still` images, and `moving` ones."""
    return tiny_data(tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def said(caplog, monkeypatch):
    """What pcn_dist logs, as `said.text`. A command sends that to the console alone."""
    logger = logging.getLogger("pcn_dist")
    monkeypatch.setattr(logger, "propagate", True)
    caplog.set_level(logging.INFO, logger.name)
    return caplog
