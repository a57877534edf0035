"""Each of the doctor's checks passes on a sound machine, and fails on a broken one."""

import socket

import pytest
import torch
import wandb

from pcn_dist import locks
from pcn_dist.cli.doctor import cluster_checks, engine_checks, loss_check
from pcn_dist.distributed import devices, launchers
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.numerics import products
from tests.support.compiling import graphs_as_traced
from tests.support.gpus import CPU_AND_GPU
from tests.support.runs import command


def failures(*arguments):
    result = command("doctor", *arguments)
    failed = {line.split()[1]: line for line in result.out.splitlines() if line.startswith("FAIL")}
    assert result.status == bool(failed), result
    return failed


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pcn_dist.cli.doctor.engine_checks._TIMED_BATCHES", 2)


@pytest.fixture
def two_ranks():
    """Rank 0 of two, whose sums the test decides."""
    ranks = Ranks()
    ranks.size, ranks.from_all, ranks.confirm = (
        2,
        lambda own: [own, own + 1e-9 if isinstance(own, float) else 1],
        lambda: None,
    )
    return ranks


def test_a_sound_machine_passes_and_is_left_as_it_was(tmp_path):
    with graphs_as_traced():
        result = command("doctor")
    checks = [line.split()[1] for line in result.out.splitlines() if line.startswith("ok")]
    assert checks == ["device", "ranks", "all-reduce", "fp32", "bf16", "fp16", "loss", "locking", "W&B", "compile"]
    assert result.status == 0 and not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="this torch can use a GPU")
@pytest.mark.parametrize("is_given", [False, True])
def test_a_gpu_that_torch_cannot_use(monkeypatch, is_given):
    monkeypatch.delenv("ACCELERATE_USE_CPU")
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", str(int(is_given)))
    monkeypatch.setattr(devices, "driver_cuda_version", lambda: "12.2")
    assert "torch build for CUDA 12.2" in failures("--no-compile")["device"]


def test_ranks_that_were_never_started(monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    monkeypatch.setattr(
        launchers.psutil.Process, "cmdline", lambda _: ["accelerate", "launch", "--cpu", "--num_processes=4"]
    )
    assert list(failures("--no-compile")) == ["ranks"]


def test_a_rank_that_does_not_answer(two_ranks):
    two_ranks.sum = lambda values: values
    assert "1 of 2 answered" in str(cluster_checks.check_ranks(two_ranks))


def test_a_wrong_sum_and_a_slow_wire(two_ranks, monkeypatch):
    two_ranks.sum = lambda values: values
    assert "The sum is wrong" in str(cluster_checks.check_bandwidth(two_ranks))
    two_ranks.sum = lambda values: values.add_(2)
    monkeypatch.setattr(cluster_checks, "SLOWEST_BYTES_A_SECOND", 1e18)
    assert "NCCL_SOCKET_IFNAME" in str(cluster_checks.check_bandwidth(two_ranks))


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_products_that_are_not_as_exact_as_they_should_be(monkeypatch, precision):
    def spoiled(tensor, dtype):
        is_hit = tensor.dtype == torch.float32 and dtype == products.PRODUCT_DTYPES[precision]
        return products.operand(tensor * (1.001 if precision == "fp32" else 1.1) if is_hit else tensor, dtype)

    monkeypatch.setattr("pcn_dist.network.conv.operand", spoiled)
    assert list(failures("--no-compile")) == [precision]


@pytest.mark.parametrize(
    ("compile", "message"),
    [
        (lambda graph, **_: 1 / 0, "C++ compiler"),
        (lambda graph, **_: lambda *a: (graph(*a), graph(*a))[0], "from the eager one"),
    ],
)
def test_a_compiler_that_is_missing_or_wrong(monkeypatch, compile, message):
    monkeypatch.setattr(torch, "compile", compile)
    assert message in failures()["compile"]


def test_a_run_dir_that_cannot_be_locked(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    assert "Cannot write" in failures("--no-compile", "run.dir=file/run")["locking"]
    monkeypatch.setattr(locks.Lock, "_create", lambda lock, _: lock.path.touch() or True)  # it ignores O_EXCL
    assert "Two jobs could hold one lock" in failures("--no-compile")["locking"]


def test_a_wandb_server_that_is_out_of_reach(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        wandb.teardown()
        assert "out of reach" in failures("--no-compile", "wandb.mode=online")["W&B"]
    wandb.teardown()


@pytest.mark.parametrize("spoiled_update", [1, 2, 3])
def test_a_nan_in_any_compiled_update_fails(monkeypatch, spoiled_update):
    update = engine_checks._Trial.update
    compiled_updates = []

    def update_with_a_nan(trial):
        change = update(trial)
        if trial.engine.compiler:
            compiled_updates.append(change)
            if len(compiled_updates) == spoiled_update:
                change[0] = torch.nan
        return change

    monkeypatch.setattr(engine_checks._Trial, "update", update_with_a_nan)
    with graphs_as_traced():
        finding = engine_checks.check_compiling(torch.device("cpu"))
    assert not finding.passed
    assert "nan from the eager one" in finding.text


@pytest.mark.parametrize("device", CPU_AND_GPU)
@pytest.mark.parametrize("precision", loss_check.TOLERANCES)
def test_the_loss_passes_its_check_in_each_precision(precision, device):
    finding = loss_check.check_loss(torch.device(device), precision)
    assert finding.passed, finding


def test_attention_that_is_wrong_in_16_bits_fails_the_check_of_the_loss(monkeypatch):
    attend = torch.nn.functional.scaled_dot_product_attention

    def forgets_its_mask(queries, keys, values, is_causal):
        return attend(queries, keys, values, is_causal=queries.dtype == torch.float32)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", forgets_its_mask)
    assert "in fp16, a transformer's gradient" in failures("--no-compile", "train.precision=fp16")["loss"]
