"""What a sweep decides before it starts any process."""

import shlex
from collections import Counter

import pytest
import torch

from pcn_dist.cli.arguments import parse
from pcn_dist.cli.sweep import jobs
from pcn_dist.cli.sweep.plan import Plan
from pcn_dist.config.override_sets import read_set
from pcn_dist.distributed import hardware
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.training.experiment.config_files import config_for_training
from tests.support.pages import code_blocks
from tests.support.runs import REPOSITORY, on_tiny, refusal, succeed, train


def test_backprop_is_added_once_for_each_setting_that_matters_to_it():
    grid = ["learning.beta=0.01,0.1", "inference.steps=2,3", "learning.weight_decay=0,1", "run.seed=0,1,2"]
    trials = Plan("digits-local", grid, with_baseline=True).trials
    baselines = [trial.config for trial in trials if trial.config.learning.rule == "backprop"]
    assert len(trials) == 24 + 6
    pairs = [(config.learning.weight_decay, config.run.seed) for config in baselines]
    assert sorted(pairs) == [(decay, seed) for decay in (0, 1) for seed in range(3)]
    assert all(config.inference == InferenceConfig() and config.learning.rate == 0.005 for config in baselines)


@pytest.mark.parametrize(
    ("config", "overrides"),
    [
        ("digits", ["learning.nudging=positive,centred"]),  # backprop refuses a nudged target
        ("digits", ["learning.steps=2,3", "model.priors={x1: {l1: 0.1}}"]),
        ("digits", ["learning.incremental=true,false"]),
        ("digits", ["inference={steps: 2},{steps: 3}"]),
        ("digits", ["learning.rule=hebbian,backprop"]),
        ("cifar10-resnet", ["learning.reach=0.01,0.03"]),
    ],
)
def test_any_option_of_predictive_coding_has_one_baseline(config, overrides):
    rules = [trial.config.learning.rule for trial in Plan(config, overrides, with_baseline=True).trials]
    assert rules.count("backprop") == 1


@pytest.mark.parametrize(
    ("grid", "runs"),
    [
        (["learning.rate=0.1,1e-1,0.2"], 2),
        (["learning.nudging=none,centred", "learning.beta=0.1,0.2"], 3),  # with no nudge, β does nothing
        (["train.compile=false,true"], 2),
        (["train.precision=auto,fp32"], 2),
    ],
)
def test_no_run_is_trained_twice(grid, runs):
    assert len(Plan("digits", grid, with_baseline=False).trials) == runs


def test_a_run_is_known_by_its_settings_and_a_new_one_gets_a_free_folder(tmp_path, tiny):
    train(tmp_path / "0", *on_tiny(tiny), "learning.rate=0.1", "train.threads=1")
    train(tmp_path / "learning.rate=0.2", *on_tiny(tiny), "learning.rate=0.2", "train.epochs=1")
    plan = Plan("digits", [*on_tiny(tiny), "learning.rate=0.10,0.2,0.3", f"run.dir={tmp_path}"], with_baseline=False)
    plan.assign_folders()
    assert [trial.folder.path.name for trial in plan.trials] == ["0", "learning.rate=0.2~2", "learning.rate=0.3"]


def test_a_value_cannot_lead_out_of_the_sweeps_folder(tmp_path):
    plan = Plan("digits", ["data.subset=../../a,../a,A," + "猫" * 300, f"run.dir={tmp_path}"], with_baseline=False)
    plan.assign_folders()
    paths = [trial.folder.path for trial in plan.trials]
    assert {path.parent for path in paths} == {tmp_path} and len({path.name.lower() for path in paths}) == 4
    assert all(len(path.name.encode()) <= 255 for path in paths)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["learning.beta=0.1,7"], "learning.beta=7"),
        (["learning.betta=0.1,0.2"], "Did you mean learning.beta?"),
        (["data.validation=2,500"], "holds out 500"),  # only the data can tell
        (["model.kind=discriminative,generative", "--baseline"], "needs a feed-forward pass"),  # only the network
        (["checkpoint.best=top1,mse"], "does not score"),
        (["inference.optimizer=sgd,nowhere:Solver"], "nowhere"),
        (["model.weights=null,missing.safetensors"], "missing.safetensors"),
    ],
)
def test_a_bad_last_setting_is_refused_before_the_first_starts(tmp_path, tiny, arguments, words):
    assert words in refusal("sweep", "digits", *on_tiny(tiny), *arguments, f"run.dir={tmp_path}/sweep")
    assert not (tmp_path / "sweep").exists()


def test_the_sweeps_folder_is_one_and_no_run_and_no_launcher_starts_it(tmp_path, tiny, monkeypatch):
    assert "one folder" in refusal("sweep", "digits", f"run.dir={tmp_path}/a,{tmp_path}/b")
    train(tmp_path / "run", *on_tiny(tiny))
    assert "single run" in refusal("sweep", "digits", "run.seed=0,1", f"run.dir={tmp_path}/run")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "no launcher" in refusal("sweep", "digits", "run.seed=0,1", f"run.dir={tmp_path}/sweep")


def test_sets_give_an_array_the_same_runs_and_nothing_is_trained(tmp_path):
    grid = ["model.hidden=[4, 4],[8]", "learning.beta=0.01,0.1", "train.epochs=3", f"run.dir={tmp_path}/sweep"]
    submit = succeed("sweep", "digits-local", *grid, "--baseline", "--sets", tmp_path / "sets").out
    assert shlex.split(submit)[1:] == [
        *("--array=0-5", "slurm/sweep.sbatch", "--sets", f"{tmp_path}/sets"),
        *("digits-local", f"run.dir={tmp_path}/sweep"),
    ]
    configs = [config_for_training("digits-local", read_set(tmp_path / "sets", number)) for number in range(6)]
    assert [config.model.hidden for config in configs] == [(4, 4), (4, 4), (8,), (8,), (4, 4), (8,)]
    assert [config.learning.beta for config in configs[:4]] == [0.01, 0.1] * 2
    assert [config.learning.rule for config in configs[4:]] == ["backprop"] * 2
    assert {config.train.epochs for config in configs} == {3} and not (tmp_path / "sweep").exists()


@pytest.mark.parametrize(
    ("visible", "asked", "slots"),
    [
        ("", None, [(None, 8)]),
        ("", 3, [(None, 2)] * 3),
        (None, None, [("0", 4), ("1", 4)]),
        ("5,7", None, [("5", 4), ("7", 4)]),
        ("5,7", 4, [("5", 2), ("7", 2)] * 2),
        ("MIG-a,MIG-b,MIG-c", None, [("MIG-a", 2), ("MIG-b", 2), ("MIG-c", 2)]),
        ("", 9, [(None, 2)] * 4),  # there are only four runs
    ],
)
def test_each_job_gets_its_own_gpu_and_share_of_eight_cores(monkeypatch, visible, asked, slots):
    for name in ("ACCELERATE_USE_CPU", "OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(hardware, "cores", lambda: 8)
    assert jobs.share_machine(Plan("digits", ["run.seed=0,1,2,3"], with_baseline=False), asked) == slots


def test_the_manuals_study_gives_each_rule_nine_settings_of_three_seeds(monkeypatch):
    monkeypatch.chdir(REPOSITORY)
    script = code_blocks("docs/study.md", "sh")[-1].replace("\\\n", "")
    commands = [parse(shlex.split(line)[1:]) for line in script.splitlines()]
    plans = [Plan(each.config, each.overrides, with_baseline=each.baseline) for each in commands[1:-1]]
    runs = Counter(tuple(trial.settings.deciding.items()) for plan in plans for trial in plan.trials)
    assert set(runs.values()) == {3}
    assert Counter(dict(settings)["learning.rule"] for settings in runs) == {"hebbian": 9, "backprop": 9}
