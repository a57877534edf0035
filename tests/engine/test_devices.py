"""CUDA without a GPU, and with one."""

from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from benchmarks.counting import count_batch
from benchmarks.workloads import WORKLOADS, of_recipe
from pcn_dist.compiler.trees import map_tensors
from tests.support.compiling import graphs_as_traced
from tests.support.gpus import needs_gpus, train_on_gpus
from tests.support.runs import summary, weights
from tests.support.variants import EXPLICIT_VARIANTS, MODULE_VARIANTS, VARIANTS, experiment_of, random_batch, step_once

# Anytime inference must read back who has settled. Autograd, inside a module or an error model, needs a real device.
WITHOUT_SYNCS = [name for name in EXPLICIT_VARIANTS if name not in ("anytime", "own-prediction", "own-error")]


@pytest.mark.parametrize(
    ("name", "precision"),
    [(name, "bf16") for name in WITHOUT_SYNCS] + [(n, p) for n in ("readout", "conv") for p in ("fp32", "fp16")],
)
def test_a_batch_on_fake_cuda_tensors_traces_whole_with_no_sync_and_only_once(name, precision):
    options = [*VARIANTS[name].overrides, "inference.steps=2", f"train.precision={precision}", "train.compile=true"]
    experiment = experiment_of(options, torch.float32)
    batches = [random_batch(experiment, index=index) for index in (0, 1)]
    with FakeTensorMode(), graphs_as_traced() as graphs:
        for module in experiment.network.modules():
            for key, weight in module.named_parameters(recurse=False):
                setattr(module, key, torch.nn.Parameter(torch.empty(weight.shape, device="cuda")))
        engine, counts = experiment.new_engine(), []
        for batch, rate in zip(batches, (0.01, 0.02), strict=True):
            fake = changed(batch, lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"))
            totals = experiment.train_on(engine, fake, rate).metrics
            counts.append(len(graphs))
        assert not engine.compiler.failure and 0 < counts[0] == counts[1] and totals.summed.is_cuda
        with pytest.raises(Exception, match="local_scalar_dense"):  # so a read in the batch would have been caught
            totals.summed[0].item()


@pytest.mark.parametrize("recipe", ["shakespeare-gpt", "cifar10-resnet"])
def test_a_hooked_batch_never_reads_the_device_and_costs_only_its_passes(recipe):
    """Reading a fake tensor raises. K steps take K + 1 forward passes, K backward ones, and one that learns."""
    workload, flops = replace(WORKLOADS[recipe], batch=4), {}
    for name, overrides in {
        "backprop": ["learning.rule=backprop"],
        "plain": ["inference.optimizer=sgd", "inference.rate=0.5"],
        "secant": ["learning.reach=0.03", "train.track_energy=true"],
    }.items():
        flops[name] = count_batch(workload, ["train.precision=bf16", *overrides], 2, 8).flops
    assert flops["plain"] / flops["backprop"] <= (2 * 3 + 3) / 3
    assert flops["secant"] / flops["backprop"] <= (2 * 3 + 4) / 3  # its last step may have been taken back


@pytest.mark.parametrize("name", MODULE_VARIANTS)
def test_every_modules_batch_on_one_of_two_ranks_sends_its_gradient_and_never_reads_the_device(name):
    """Reading a fake tensor raises. On a ring of two ranks, a sum sends as many bytes as it has."""
    overrides = VARIANTS[name].overrides
    workload = replace(of_recipe("digits", 3, 8), image=(1, 8, 8), overrides=tuple(overrides))
    weights = experiment_of(overrides, torch.float32).network.parameters()
    assert count_batch(workload, ["train.precision=bf16"], 2, 8).sent_bytes >= sum(weight.nbytes for weight in weights)


def test_a_hooked_batch_in_fp16_finds_its_scales_without_reading_the_device():
    assert count_batch(replace(WORKLOADS["shakespeare-gpt"], batch=4), ["train.precision=fp16"], 1, 4).flops


@pytest.mark.parametrize("rule", [[], ["learning.rule=backprop"]], ids=["local", "backprop"])
@pytest.mark.parametrize("workload", ["large", "shakespeare-gpt"])
def test_buckets_cost_a_rank_no_more_products_than_one_process_has(workload, rule):
    alone, of_two = (count_batch(WORKLOADS[workload], rule, ranks, 4 * ranks) for ranks in (1, 2))
    assert of_two.flops == alone.flops and alone.collectives == 0
    assert of_two.collectives > 1


def changed(batch, change):
    return type(batch)(**map_tensors(change, vars(batch)))


@needs_gpus(1)
@pytest.mark.parametrize("name", VARIANTS)
def test_a_gpu_takes_the_step_that_the_cpu_does(name):
    on_cpu, on_gpu = (experiment_of(VARIANTS[name].overrides, device=device) for device in ("cpu", "cuda"))
    batch = random_batch(on_cpu)
    step_once(on_gpu, changed(batch, torch.Tensor.cuda), 0.01)
    step_once(on_cpu, batch, 0.01)
    assert_close(on_gpu.network.state_dict(), on_cpu.network.state_dict(), check_device=False)


@needs_gpus(1)
@pytest.mark.parametrize("option", ["train.precision=auto", "train.precision=fp16", "train.compile=true"])
def test_a_gpu_learns_the_digits(tmp_path, option):
    assert "Cannot compile" not in train_on_gpus(1, tmp_path, option)
    assert summary(tmp_path)["test/top1"] >= 0.95


@needs_gpus(2)
@pytest.mark.parametrize("name", ["readout", "sharded"])
def test_two_gpus_over_nccl_match_one(tmp_path, name):
    for ranks in (1, 2):
        options = [*VARIANTS[name].overrides, "train.precision=fp32", "train.max_batches=4"]
        train_on_gpus(ranks, tmp_path / str(ranks), *options)
    assert_close(weights(tmp_path / "2"), weights(tmp_path / "1"), rtol=1e-3, atol=1e-4)
