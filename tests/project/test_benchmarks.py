"""The benchmarks at tiny sizes. What they count and compare is checked here, and never how long anything takes."""

import importlib
import json
import pkgutil
import re
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest
import torch
import yaml
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

import benchmarks
from benchmarks import (
    cost_model,
    cropping,
    fsdp_speed,
    large_model,
    lora,
    loss_memory,
    micro_batches,
    peak_memory,
    reading,
    samples,
    scaling,
    settling,
    speed,
    stages_speed,
    tokenizing,
    watching,
)
from benchmarks.contenders import job, own_model, products
from benchmarks.counting import Counts, count_batch
from benchmarks.gpu_report import write_report
from benchmarks.workloads import WORKLOADS
from pcn_dist.training.experiment.config_files import config_for_training
from tests.support.chat import save_base, template
from tests.support.compiling import graphs_as_traced
from tests.support.data import open_source
from tests.support.processes import command_on
from tests.support.runs import on_tiny, summary, train

SMALL_GPT = replace(
    WORKLOADS["shakespeare-gpt-local"], batch=2, overrides=("model.args={blocks: 2, width: 8}", "train.batch_size=2")
)


@pytest.fixture
def run_main(monkeypatch, capfd):
    def run_main(module, *arguments):
        """Returns the cells of each row that it prints, below the header."""
        monkeypatch.setattr(sys, "argv", [module.__name__, *map(str, arguments)])
        module.main()
        return rows_in(capfd.readouterr().out)

    return run_main


@pytest.fixture
def jobs(monkeypatch):
    """The summaries of the jobs that a benchmark asks for. The fork server runs them, and it gets an idle command."""
    summaries = []

    def launch_command(ranks, module, *arguments):
        assert module == "pcn_dist"
        command_on(ranks, *arguments)
        (folder,) = (argument.removeprefix("run.dir=") for argument in arguments if argument.startswith("run.dir="))
        summaries.append(summary(folder))
        return [sys.executable, "-c", "pass"]

    monkeypatch.setattr("benchmarks.launching.launch_command", launch_command)
    return summaries


def rows_in(output):
    lines = [line for line in output.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[1:]]


@pytest.mark.parametrize(
    "name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.ispkg]
)
def test_each_benchmark_says_what_it_is_and_its_usage_names_only_its_own_flags(name, monkeypatch, capfd):
    module = importlib.import_module(f"benchmarks.{name}")
    assert module.__doc__
    usage = "".join(re.findall(rf"^python -m benchmarks\.{name}\b.*", module.__doc__, re.MULTILINE))
    if flags := re.findall(r"--[\w-]+", usage):
        monkeypatch.setattr(sys, "argv", [name, "--help"])
        with pytest.raises(SystemExit):
            module.main()
        options = capfd.readouterr().out.rpartition("options:")[2]
        assert [flag for flag in flags if flag not in options] == []


def test_the_race_finds_that_our_batch_and_the_literal_loop_make_one_update(run_main):
    ((work, rival, *_, difference, _),) = run_main(speed, "toy", "--against", "literal", "--rounds", 1, "--no-peers")
    assert work.startswith("toy") and rival == "literal loop, fp32"
    assert float(difference.removesuffix("%")) < (0.1 if "fp32" in work else 25)


@pytest.mark.parametrize(("option", "passes"), [("backprop", 1), ("loss", 3), ("inversion", 3)])
def test_a_contender_with_its_own_model_makes_its_passes_and_one_step_for_each_batch(option, passes, monkeypatch):
    run = own_model.prepare(SMALL_GPT, [option])
    calls = []
    with (
        torch.nn.modules.module.register_module_forward_hook(lambda module, *_: calls.append(type(module).__name__)),
        register_optimizer_step_post_hook(lambda *_: calls.append("step")),
    ):
        run(2)
    assert (calls.count("GPT"), calls.count("step")) == (2 * passes, 2)


def test_the_contender_that_is_a_job_times_five_batches_for_each_after_two_to_warm_up(jobs):
    seconds, _ = job.prepare(SMALL_GPT, ["wandb.mode=disabled"])(2)
    assert [own["batches"] for own in jobs] == [2 + 5 * 2] and 0 < seconds < jobs[0]["train_seconds"]


def test_the_bare_products_include_those_that_write_in_place():
    a, b, total = torch.ones(2, 3), torch.ones(3, 4), torch.ones(2, 4)
    with products.Recording() as recording:
        a @ b
        torch.addmm(total, a, b)
        torch.addmm(total, a, b, out=total)
        total.addmm_(a, b)
    assert [(x.shape, y.shape) for _, x, y in recording.products] == [(a.shape, b.shape)] * 4


def test_the_counts_of_backprop_are_those_of_the_textbook():
    """A weight costs 2 FLOPs a sample forward, 2 for its gradient, and above the first layer 2 on the way down."""
    first, later = 784 * 128, 2 * 128 * 128 + 128 * 10
    counts = count_batch(WORKLOADS["small"], ["learning.rule=backprop"], 4, 4 * 16)
    assert counts.flops == 16 * (4 * first + 6 * later)
    assert counts.sent_bytes == pytest.approx(2 * (1 - 1 / 4) * 4 * (first + later), rel=0.01)  # a ring all-reduce


def test_the_projection_takes_the_slower_of_the_host_and_the_device_with_its_wire():
    gpu = cost_model.Gpu(launch_seconds=1, flops=10, memory_bytes=5, sent_bytes=2, hop_seconds=0.5)
    counts = Counts(launches=7, flops=20, memory_bytes=15, collectives=2, sent_bytes=8)
    assert gpu.seconds(counts, ranks=8) == 2 + 3 + 4 + 2 * 0.5 * 3
    assert gpu.seconds(replace(counts, launches=100), ranks=8) == 100


def test_the_large_model_costs_six_flops_for_each_weight_and_token_under_backprop(tmp_path, monkeypatch):
    """Attention adds a little, and the embedding takes none."""
    smaller = ["data={source: digits, context: 16}", "model.args={blocks: 6, width: 128, heads: 4}"]
    config = config_for_training(large_model.RECIPE, smaller)
    (tmp_path / "smaller.yaml").write_text(yaml.safe_dump(config.as_dict()))
    monkeypatch.setattr(large_model, "RECIPE", str(tmp_path / "smaller.yaml"))
    monkeypatch.setattr(large_model, "_TOKENS", 100)
    model = large_model.LargeModel("backprop")
    tokens = config.train.micro_batch * config.data.context
    needs = model.needs(8)
    assert needs.counts.flops == pytest.approx(6 * model.weight_bytes / 4 * tokens, rel=0.05)
    assert needs.micro_batches * 8 * config.train.micro_batch == config.train.batch_size
    assert needs.bytes_between_nodes == 0 and needs.memory_bytes > 4 * model.weight_bytes / 8
    # Of two stages, each sends one activation a micro-batch. Kept gathered, the weights travel once each way.
    staged = model.needs_of_stages(2, stages=2)
    assert staged.bytes_within_node == 4 * config.train.batch_size * config.data.context * 128
    assert model.needs(8, keeps_gathered=True).bytes_within_node == 2 * model.weight_bytes * 7 / 8


def test_the_projection_counts_no_16_bit_copy_of_a_blocks_matrices():
    """The scores are many, so the peak comes as the backward pass begins. A block has 12 width² weights in matrices."""
    workload = large_model.of_recipe(large_model.RECIPE, 64, 4, tokens=3000)
    overrides = ["train.precision=bf16", "learning.rule=backprop", "model.args={blocks: 2, width: 32, heads: 4}"]
    peaks = []
    for recasts in (False, True):
        with large_model._PeakBytes() as memory:
            count_batch(workload, overrides, 1, 4, recasts=recasts)
        peaks.append(memory.peak)
    in_blocks, in_head = 2 * 12 * 32**2, 3000 * 32
    assert peaks[0] - peaks[1] == 2 * (in_blocks + in_head)


def test_the_peak_memory_of_a_command_is_what_it_holds():
    holding = "import time; held = b'x' * 2**27; time.sleep(0.5)"
    assert watching.peak_memory([sys.executable, "-c", holding]) == pytest.approx(2**27, rel=0.1)


def test_scaling_trains_ten_batches_of_each_size(run_main, jobs, monkeypatch):
    monkeypatch.setattr(scaling, "CASES", [(4, 40)])
    ((batch, count, seconds, _),) = run_main(scaling)
    assert (batch, count) == ("4", "40") and [own["batches"] for own in jobs] == [10]
    assert float(seconds) == pytest.approx(jobs[0]["train_seconds"] / 10, abs=0.01)


def test_micro_batches_trains_two_batches_of_each_size(run_main, jobs, monkeypatch):
    monkeypatch.setattr(micro_batches, "CASES", [(4, 2)])
    assert [row[:2] for row in run_main(micro_batches)] == [["4", "2"]]
    assert [own["batches"] for own in jobs] == [2]


def test_fsdp_speed_sets_each_mode_against_allreduce(run_main, jobs, monkeypatch):
    monkeypatch.setattr(fsdp_speed, "TARGET", float("inf"))
    rows = run_main(fsdp_speed, "--rounds", 1, "--batches", 3, "--width", 8)
    assert [row[0] for row in rows] == list(fsdp_speed.MODES) and rows[0][2] == "1.00 (1.00 to 1.00)"
    assert [(own["world_size"], own["batches"]) for own in jobs] == [(2, 3)] * 3
    assert [own["test/loss"] for own in jobs] == pytest.approx([jobs[0]["test/loss"]] * 3, rel=1e-3)


def test_stages_speed_sets_two_stages_against_one_process(run_main, jobs, monkeypatch):
    monkeypatch.setattr(stages_speed, "TARGET", 0)
    rows = run_main(stages_speed, "--rounds", 1, "--batches", 3, "--width", 8, "--blocks", 2, "--only-stages")
    assert [row[0] for row in rows] == ["one process", "stages"] and [own["world_size"] for own in jobs] == [1, 2]
    assert jobs[1]["test/loss"] == pytest.approx(jobs[0]["test/loss"], rel=1e-4)


def test_peak_memory_weighs_the_model_that_it_trained(jobs):
    _, weight_bytes = peak_memory.peak_and_weights(ranks=2, blocks=2, width=64)
    blocks, embedding_and_head = 2 * 12 * 64**2, 2 * 256 * 64
    assert jobs[0]["world_size"] == 2 and weight_bytes == pytest.approx(4 * (blocks + embedding_and_head), rel=0.05)


def test_lora_sets_the_recipe_against_a_plain_loop_and_its_checkpoint_against_the_base(
    run_main, jobs, tmp_path, monkeypatch
):
    monkeypatch.setattr(lora, "MOST_TIME", float("inf"))
    base = save_base(tmp_path / "base", template("smollm2"))
    with pytest.raises(SystemExit, match="missed"):  # so tiny a model is no larger than its adapters
        run_main(lora, "--rounds", 1, "--batches", 3, "--model", base)
    assert [own["batches"] for own in jobs] == [3]

    run_main(lora, "--write", tmp_path / "orders")
    lines = [line for path in (tmp_path / "orders").iterdir() for line in path.read_text().splitlines()]
    answers = {json.loads(line)["messages"][-1]["content"] for line in lines}
    assert len(answers) == len(lines) == sum(lora.SPLITS.values())  # so none of the test split is trained on


def test_loss_memory_trains_by_each_method_and_reads_the_processs_memory():
    for name, method in [(name, method) for name, methods in loss_memory.ROWS.items() for method in methods]:
        steps = []
        with register_optimizer_step_post_hook(lambda *_, steps=steps: steps.append(1)):
            loss_memory.train(name, method, torch.device("cpu"), is_tiny=True)
        assert len(steps) == 3
    assert loss_memory.status_bytes("VmRSS") == pytest.approx(psutil.Process().memory_info().rss, rel=0.05)


def test_settling_takes_the_fewest_steps_that_leave_the_residual(run_main, tmp_path, tiny, monkeypatch):
    train(tmp_path, *on_tiny(tiny), "model.hidden=[8,8,8]", "train.compile=false", config="fashion-deep-inversion")
    monkeypatch.setattr(settling, "time_jax", lambda *_: [])  # which installs JAX
    monkeypatch.setattr(settling, "_TIMINGS", 1)
    with graphs_as_traced():
        (_, few, left, _), _ = run_main(settling, tmp_path, "--residual", 0.5)
        (_, more, less, _), _ = run_main(settling, tmp_path, "--residual", 0.001)
    assert int(few) < int(more) and float(less) <= 0.001 < float(left) <= 0.5


@pytest.mark.parametrize("name", samples.WRITERS)
def test_each_format_that_reading_is_timed_on_holds_the_rows_that_were_asked_for(tmp_path, name):
    dataset = open_source(samples.WRITERS[name](tmp_path, 40))
    further = 10 if "CIFAR" in name else 0  # its batch for the test
    assert len(dataset.train) + len(dataset.test) == 40 + further


def test_reading_prepares_the_cache_in_a_process_of_its_own(tmp_path):
    command = reading.preparing(samples.write_images(tmp_path, 20), tmp_path)
    assert float(subprocess.check_output(command)) > 0 and list(tmp_path.glob("cache/*/*"))


def test_each_format_that_tokenising_is_timed_on_holds_the_same_text(tmp_path):
    documents = ["one two.", "three four five."] * 40
    for write in (tokenizing._write_json_lines, tokenizing._write_parquet, tokenizing._write_txt):
        classes = open_source(write(tmp_path, iter(documents)), context=4).description.classes
        assert set("".join(documents)) <= set(classes)


def test_the_loaders_of_crops_give_batches_of_one_shape_and_scale(tmp_path, monkeypatch):
    monkeypatch.setattr(cropping, "_DIFFERENT_PHOTOS", 3)
    photos = cropping.write_photos(tmp_path, 10)
    (ours,) = cropping.our_epoch(photos, tmp_path / "cache", workers=0)()
    for sends_bytes in (False, True):
        (theirs,) = cropping.plain_epoch(photos, workers=0, sends_bytes=sends_bytes)
        assert ours.shape == theirs.shape == (10, 3, 224, 224)
        assert_close(ours.mean((0, 2, 3)), theirs.mean((0, 2, 3)), rtol=0, atol=0.05)


def test_the_gpu_report_goes_on_after_a_failure_and_holds_all_that_was_printed(tmp_path):
    parts = {"First": ["-c", "raise SystemExit('No' + ' driver')"], "Second": ["-c", "print(6 * 7)"]}
    assert not write_report(tmp_path / "report.txt", parts)
    report = (tmp_path / "report.txt").read_text()
    assert "No driver" in report and "42" in report and report.endswith("First: FAILED with status 1\nSecond: ok\n")
