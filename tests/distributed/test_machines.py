"""Each rank takes its own device, cores and memory, on machines that are only pretended here."""

import math
import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pcn_dist import InputError
from pcn_dist.distributed import cgroups, devices, hardware, launchers
from tests.support.data import as_read, open_source, pictures, save_tree
from tests.support.runs import refusal


@pytest.fixture
def gpus(monkeypatch):
    def pretend(count, **variables):
        monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
        answers = {"is_available": True, "device_count": count, "current_device": 0, "is_initialized": False}
        for name, answer in (answers | {"get_device_capability": (9, 0), "get_arch_list": []}).items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)

    return pretend


def test_a_launcher_need_not_say_how_many_ranks_a_node_has(gpus):
    gpus(4, WORLD_SIZE=8, RANK=6)
    assert devices.choose_device(3, 1).index == 3 and devices.choose_device(None, 1).index == 2
    with pytest.raises(InputError, match="5 ranks were started on a node with 4 GPUs"):
        devices.choose_device(4, 1)
    exported = {"WORLD_SIZE": "8", "SLURM_STEP_NUM_TASKS": "8", "SLURM_LOCALID": "3"}
    assert launchers.torch_variables(exported) == {"LOCAL_RANK": "3"}


def test_each_rank_takes_its_own_mig_slice(gpus):
    gpus(1, WORLD_SIZE=2, CUDA_VISIBLE_DEVICES="MIG-a,MIG-b", TORCHELASTIC_RUN_ID="job")
    for _ in range(2):  # a process may join a second job
        assert devices.choose_device(1, 2).index == 0 and os.environ["CUDA_VISIBLE_DEVICES"] == "MIG-b"
    with pytest.raises(InputError, match="2 MIG slices"):
        devices.choose_device(2, 3)


@pytest.mark.parametrize(("architecture", "precision"), [("gfx906", "fp32"), ("gfx90a", "bf16"), ("gfx942", "bf16")])
def test_an_amd_gpu_is_told_by_its_architecture(gpus, monkeypatch, architecture, precision):
    gpus(1)
    monkeypatch.setattr(torch.version, "hip", "6.4")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(gcnArchName=architecture))
    assert hardware.fast_precision(torch.device("cuda", 0), 10**8) == precision
    assert "ROCm 6.4" in devices.torch_advice() and "CUDA" not in devices.torch_advice()


def test_apples_gpu_is_taken_only_if_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert "no Apple GPU" in refusal("train", "digits", f"run.dir={tmp_path}", "train.device=mps")
    assert devices.device_for_use("mps").type == "cpu"
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [devices.choose_device(0, 1, asked).type for asked in ("mps", "auto")] == ["mps", "cpu"]


@pytest.mark.parametrize(
    ("membership", "files", "quota", "memory"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "max"}, 2.5, math.inf),
        (
            "0::/job/task",
            {"job/memory.max": "4096", "job/task/memory.max": "max", "job/cpu.max": "max 1"},
            math.inf,
            4096,
        ),
        (
            "3:cpu,cpuacct:/job\n2:memory:/hidden/by/a/container",
            {"cpu/job/cpu.cfs_quota_us": "300", "cpu/job/cpu.cfs_period_us": "100", "cpu/cpu.cfs_quota_us": "-1"}
            | {"memory/memory.limit_in_bytes": "512"},
            3,
            512,
        ),
        ("", {}, math.inf, math.inf),
    ],
)
def test_the_tightest_limit_of_any_group_above_holds(tmp_path, monkeypatch, membership, files, quota, memory):
    for name, text in ({f"sys/fs/cgroup/{k}": v for k, v in files.items()} | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    assert (cgroups.cpu_quota(), cgroups.memory_limit()) == (quota, memory)


@pytest.mark.parametrize(
    ("own", "sharing", "quota", "threads"), [(8, 1, math.inf, 8), (8, 2, math.inf, 4), (16, 2, 4.5, 2), (16, 2, 0.5, 1)]
)
def test_two_ranks_threads_follow_pinning_and_quota(monkeypatch, own, sharing, quota, threads):
    chosen = []
    monkeypatch.setattr(os, "environ", {"SLURM_CPUS_ON_NODE": "16"})
    monkeypatch.setattr(hardware, "own_cpus", lambda: set(range(own)))
    monkeypatch.setattr(hardware.psutil, "cpu_count", lambda **_: 16)
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: quota)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    hardware.share_cores(None, 2, sharing)
    assert chosen == [threads]


def test_images_are_read_without_the_calls_that_only_linux_has(tmp_path, monkeypatch):
    for name in ("pwrite", "pread", "sched_getaffinity", "fork"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr("pcn_dist.data.decoding.sys", SimpleNamespace(platform="win32"))
    values, labels = pictures()
    for split in ("train", "test"):
        save_tree(tmp_path / split, values, labels)
    np.testing.assert_allclose(
        as_read(open_source(tmp_path).train)[:, 0], values[np.argsort(labels, stable=True)] / 255
    )
