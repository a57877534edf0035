"""Ways of starting ranks, the devices that they get, and what they say when that goes wrong."""

import os
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from accelerate.commands.launch import _validate_launch_command, launch_command_parser
from accelerate.utils import prepare_multi_gpu_env

import pcn_dist
from pcn_dist import InputError
from pcn_dist.config.override_sets import read_set
from pcn_dist.distributed import devices, launchers
from pcn_dist.distributed.collectives import Collectives
from tests.support.runs import REPOSITORY, command, on_tiny, summary, train


def output_of(*arguments):
    result = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stderr


@pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
def test_bare_mpirun_joins_into_one_job(tmp_path, tiny):
    mpirun = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "oob_tcp_if_include", "lo", "-n", 2]
    said = output_of(
        *mpirun, sys.executable, "-m", "pcn_dist", "train", "digits", f"run.dir={tmp_path}", *on_tiny(tiny)
    )
    assert summary(tmp_path)["world_size"] == 2 and said.count("Training a") == 1


def test_sruns_variables_become_torchs():
    step = {
        "STEP_NUM_TASKS": 10,
        "STEP_TASKS_PER_NODE": "4(x2),2",
        "STEP_NODELIST": "gpu[03-04,11],fat1",
        "JOB_ID": 7,
        "STEP_ID": 0,
    }
    environment = {f"SLURM_{k}": str(v) for k, v in (step | {"PROCID": 9, "NODEID": 2, "LOCALID": 1}).items()}
    found = launchers.torch_variables(environment)
    assert [found[k] for k in ("WORLD_SIZE", "RANK", "LOCAL_WORLD_SIZE", "LOCAL_RANK", "MASTER_ADDR")] == [
        "10",
        "9",
        "2",
        "1",
        "gpu03",
    ]
    assert not launchers.torch_variables(environment | {"WORLD_SIZE": "1"}) and not launchers.torch_variables(
        {"SLURM_NTASKS": "4"}
    )


def test_accelerates_cpu_mode_is_warned_of_with_the_command_that_works(tmp_path, tiny):
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--cpu", "--num_processes", 2]
    said = output_of(*launcher, "-m", "pcn_dist", "train", "digits", f"run.dir={tmp_path}", *on_tiny(tiny))
    assert "accelerate launch --config_file launch/cpu.yaml --num_processes 2" in said


@pytest.fixture
def one_gpu(monkeypatch):
    """torch's answers on a machine with one sm_70 GPU."""
    monkeypatch.delenv("ACCELERATE_USE_CPU")
    answers = {"is_available": True, "device_count": 1, "current_device": 0, "get_device_capability": (7, 0)}
    for name, answer in (answers | {"get_device_name": "V100", "get_arch_list": ["sm_70", "sm_90"]}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)


def test_the_cpu_config_selects_the_cpu_beside_one_gpu(one_gpu, monkeypatch):
    with pytest.raises(InputError, match="2 ranks were started on a node with 1 GPUs"):
        devices.choose_device(1, on_node=2)
    arguments = launch_command_parser().parse_args(["--config_file", str(REPOSITORY / "launch/cpu.yaml"), "script.py"])
    monkeypatch.setenv(
        "CUDA_VISIBLE_DEVICES", prepare_multi_gpu_env(_validate_launch_command(arguments)[0])["CUDA_VISIBLE_DEVICES"]
    )
    assert devices.choose_device(1, on_node=2).type == "cpu"


def test_a_task_that_srun_shows_only_its_own_gpu_takes_that_one(one_gpu, monkeypatch):
    monkeypatch.setenv("SLURM_GPUS_PER_TASK", "1")
    assert devices.choose_device(3, on_node=4) == torch.device("cuda", 0)


def test_a_gpu_that_this_build_cannot_use_is_refused_with_the_build_that_can(one_gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90"])
    with pytest.raises(InputError, match=r"no kernels for the V100.*cu126"):
        devices.choose_device(0, on_node=1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(devices.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout="CUDA Version: 12.4 |"))
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "4")
    with pytest.raises(InputError, match=r"torch build for CUDA 12\.4"):
        devices.choose_device(0, on_node=1)


def test_fp32_means_no_tf32(tmp_path, tiny, monkeypatch):
    seen, convolve = set(), torch.nn.functional.conv2d
    monkeypatch.setattr(
        torch.nn.functional,
        "conv2d",
        lambda *a, **k: seen.add(torch.backends.cudnn.conv.fp32_precision) or convolve(*a, **k),
    )
    train(tmp_path, *on_tiny(tiny), "model.channels=[2]")
    model, x = pcn_dist.load(tmp_path), torch.rand(2, 1, 8, 8)
    model.predict(x), pcn_dist.infer(model.network, x), pcn_dist.Trainer(model.network).step(x, [0, 1])
    assert seen == {"ieee"} and torch.backends.cudnn.allow_tf32


def test_nccls_own_cause_stays_in_the_message():
    error = (
        "NCCL error in: ProcessGroupNCCL.cpp:77\nncclSystemError\nLast error:\nNo route to host\nframe #0: c10::Error"
    )
    assert str(Collectives().lost(error)).endswith("ncclSystemError Last error: No route to host")


def test_a_set_up_error_is_not_blamed_on_a_dead_rank(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        job = {
            "WORLD_SIZE": 2,
            "LOCAL_WORLD_SIZE": 2,
            "RANK": 0,
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": taken.getsockname()[1],
        }
        monkeypatch.setattr(os, "environ", os.environ | {name: str(value) for name, value in job.items()})
        result = command("train", "digits", f"run.dir={tmp_path}")
    assert (
        result.status == 1 and "could not set up" in result.err and "in use" in result.err and "died" not in result.err
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_sweeps_sets_in_any_encoding_and_with_comments(tmp_path, encoding):
    (path := tmp_path / "sets").write_bytes(
        "# rates\r\na=0.01  # it's slow\r\n\r\nb=x#1\u00a0'c=[1, 2] #'\r\noops".encode(encoding)
    )
    assert [read_set(path, number) for number in (0, 1)] == [["a=0.01"], ["b=x#1", "c=[1, 2] #"]]
    with pytest.raises(InputError, match="line 5: 'oops' is not key=value"):
        read_set(path, 2)
