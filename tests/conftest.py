import logging
import os
import signal
from fnmatch import fnmatchcase

import pytest
import torch

from tests.support.runs import tiny_data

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
    "project/test_install.py::*",
    "project/test_released.py::*",
    "training/*",
]


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the marks
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.nodeid.removeprefix("tests/").partition("[")[0]
        if any(fnmatchcase(name, pattern) for pattern in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """Nothing of the user's is read or written, and W&B never has a key to go online with."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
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
