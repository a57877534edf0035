"""A released recipe keeps its settings. A run of one of the few that once changed goes on as it began."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

import pcn_dist
from pcn_dist.runs.tensor_file import write_tensors
from pcn_dist.templates import recipes
from pcn_dist.training.experiment.config_files import config_for_training, read_config
from tests.support.processes import train_on
from tests.support.releases import RELEASES, assert_as_released, cases, copy_run
from tests.support.runs import refusal, succeed, weights, without_report

CHANGED = [("6ee2c84", "cifar10-conv-settled")]
CHANGED += [("a60c129", name) for name in ("cifar10-conv-local", "cifar10-resnet18", "cifar10-vgg5", "text-gpt2")]
NOTICE = "The run keeps the settings that it began with"


def pins_of(release):
    """Every setting of each recipe in that release, by keys such as `train.epochs`."""
    stored = json.loads((RELEASES / release / "recipes.json").read_text())
    return {name: stored["digits"] | differences for name, differences in stored.items()}


def assert_as_pinned(config, pins):
    """A key that the release lacked must be at its default, which is the old behaviour."""
    found, expected = {}, dict(pins)
    for section, values in config.as_dict().items():
        for field in fields(getattr(config, section)):
            key = f"{section}.{field.name}"
            default = field.default_factory() if callable(field.default_factory) else field.default
            found[key] = values[field.name]
            if key not in pins:
                expected[key] = json.loads(json.dumps(default))
    assert found == expected


def same_command(release, name, *overrides):
    return ["train", *cases.RUNS[release][name], "train.max_batches=5", *overrides]


def stored_method(run):
    return read_config(Path(run, "config.yaml")).inference.method


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with without_report():
        yield


@pytest.mark.parametrize("name", pins_of("f98b272"))
def test_a_recipe_has_the_settings_that_it_was_released_with(name):
    assert_as_pinned(read_config(recipes()[name]), pins_of("f98b272")[name])


@pytest.mark.parametrize("release", ["73fced5", "6ee2c84", "a60c129"])
def test_every_recipe_gives_a_run_of_an_earlier_release_all_of_its_settings(release):
    for name, pins in pins_of(release).items():
        pins |= {"run.dir": f"runs/{name}", "data.source": "digits"}
        stored = {}
        for key, value in pins.items():
            section, _, setting = key.partition(".")
            stored.setdefault(section, {})[setting] = value
        checkpoints = Path("runs", name, "checkpoints")
        checkpoints.mkdir(parents=True)
        write_tensors(checkpoints / "batch-000000001.safetensors", {}, {"config": stored})
        assert_as_pinned(config_for_training(name, ["data.source=digits"]), pins)


@pytest.mark.parametrize(("release", "name"), CHANGED)
def test_the_same_command_goes_on_with_a_run_in_the_default_folder(release, name):
    run = copy_run(release, name)
    log = succeed(*same_command(release, name)).err
    assert log.count(NOTICE) == 1 and "Resuming from batch 2" in log
    assert_as_released(weights(run), release, name)
    # Today's release has now rewritten the run's config, and a job may be requeued any number of times.
    assert "Resuming from batch 5" in succeed(*same_command(release, name, "train.max_batches=6")).err


def test_a_requeued_job_finds_its_folder_and_goes_on(monkeypatch):
    run = copy_run("a60c129", "cifar10-vgg5", "runs/cifar10-vgg5-77")
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    command = same_command("a60c129", "cifar10-vgg5")
    assert succeed("train", "--print-run-dir", *command[1:]).out == "runs/cifar10-vgg5-77\n"
    succeed(*command)
    assert_as_released(weights(run), "a60c129", "cifar10-vgg5")


def test_such_a_run_goes_on_from_python_and_on_two_ranks():
    recipe, *overrides = cases.RUNS["a60c129"]["cifar10-conv-local"]
    run = copy_run("a60c129", recipe, "elsewhere")
    pcn_dist.train(recipes()[recipe], [*overrides, f"run.dir={run}", "train.max_batches=3"])
    assert train_on(2, run, *overrides, "train.max_batches=5", config=recipe).count(NOTICE) == 1
    assert_as_released(weights(run), "a60c129", recipe)


def test_the_checkpoint_decides_though_other_files_are_damaged():
    run = copy_run("a60c129", "cifar10-vgg5")
    (run / "config.yaml").write_text("inference: [")
    (run / "checkpoints/batch-000000003.safetensors").write_text("cut short")
    assert NOTICE in succeed(*same_command("a60c129", "cifar10-vgg5")).err
    assert_as_released(weights(run), "a60c129", "cifar10-vgg5")


def test_a_new_run_gets_todays_recipe_and_keeps_it():
    copy_run("a60c129", "cifar10-vgg5")
    for batches in (1, 2):
        command = same_command("a60c129", "cifar10-vgg5", "run.dir=new", f"train.max_batches={batches}")
        assert NOTICE not in succeed(*command).err
        assert stored_method("new") == "inversion"


def test_an_override_may_suit_only_the_earlier_recipe():
    """Inversion takes no momentum, so today's recipe refuses this command."""
    run = copy_run("a60c129", "cifar10-vgg5")
    command = same_command("a60c129", "cifar10-vgg5", "inference.momentum=0.3")
    assert "inversion" in refusal(*command, "run.dir=new")
    succeed(*command)
    assert_as_released(weights(run), "a60c129", "cifar10-vgg5")


def test_a_change_by_the_user_is_still_refused_and_alone_named():
    run = copy_run("a60c129", "cifar10-vgg5")
    message = refusal(*same_command("a60c129", "cifar10-vgg5", "learning.rate=0.5"))
    assert "learning.rate was 0.01 and is now 0.5" in message and "inference" not in message
    _, _, *overrides = same_command("a60c129", "cifar10-vgg5")
    own_file = shutil.copy(recipes()["cifar10-vgg5"], ".")
    assert 'inference.method was "state"' in refusal("train", own_file, *overrides)
    assert stored_method(run) == "state"
