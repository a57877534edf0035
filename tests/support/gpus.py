"""Marks for the tests that skip without a GPU. `make test-gpu` runs just those."""

import os

import pytest
import torch

from tests.support.processes import launch
from tests.support.runs import summary


def gpu_marks(count):
    reason = f"needs {count} CUDA GPU{'s' * (count > 1)}"
    return [pytest.mark.gpu, pytest.mark.skipif(torch.cuda.device_count() < count, reason=reason)]


def needs_gpus(count):
    """Return a decorator for a test that needs so many GPUs."""
    is_gpu_test, skips = gpu_marks(count)
    return lambda test: is_gpu_test(skips(test))


def gpu_environment():
    """The environment for a job that may use the GPUs, which the tests otherwise hide from Accelerate."""
    return {name: value for name, value in os.environ.items() if name != "ACCELERATE_USE_CPU"}


def train_on_gpus(ranks, folder, *overrides):
    environment = gpu_environment()
    job = launch("train", "digits", f"run.dir={folder}", *overrides, ranks=ranks, config="multi_gpu", env=environment)
    output = job.communicate(timeout=900)[0]
    assert job.returncode == 0 and summary(folder)["device"] != "cpu", output
    return output


# For `parametrize`, so that the CPU exercises the code of a test that is meant for a GPU too.
CPU_AND_GPU = ["cpu", pytest.param("cuda", marks=gpu_marks(1))]
