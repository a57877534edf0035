"""Turns a sweep's arguments into the runs that it needs, finds those that have begun, and checks the others."""

import json
import logging
import math
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from pcn_dist.cli.finding_runs import runs_below
from pcn_dist.cli.run_settings import PRECISION, RULE, RunSettings, baseline_overrides, is_of_latents, settings_of
from pcn_dist.config.grid import expand_grid
from pcn_dist.config.override_sets import write_sets
from pcn_dist.config.overrides import split_override
from pcn_dist.data.dataset import Dataset
from pcn_dist.distributed import hardware
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.errors import InputError
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.report.names import short_keys
from pcn_dist.training.evaluation.best_score import resolve_best
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.config_files import config_for_training, read_config
from pcn_dist.training.experiment.experiment import Experiment, dataset_for, network_for
from pcn_dist.training.starting_weights import load_starting_weights

# Of the parts of a folder's name. File systems allow 255 bytes.
_MAX_VALUE_LETTERS = 40
_MAX_NAME_BYTES = 200

log = logging.getLogger(__name__)


@dataclass
class Trial:
    """One run of a sweep.

    Attributes:
        point: The values that set it apart from the others, by key.
        overrides: All that turns the sweep's config into this run's, apart from `run.dir`.
        config: The result of those.
        settings: That config's keys, by what they decide.
        folder: Where it lives, once `Plan.assign_folders` has run.
        batches: How many it trains on. It is 0 until `check_trials` has run.
    """

    point: dict[str, str]
    overrides: list[str]
    config: Config
    settings: RunSettings
    folder: RunFolder
    batches: int = 0

    def move_to(self, folder: RunFolder) -> None:
        """Make `folder` the place of this run."""
        self.folder = folder
        self.config = self.config.with_values("run", dir=str(folder.path))


class Plan:
    """The runs of a sweep, each once. Creating it checks every config, and touches nothing on disk.

    Args:
        source: The config's file, or a recipe's name.
        overrides: The command's, in which commas list the values of a grid.
        with_baseline: Whether to add each run's baseline under backprop.

    Attributes:
        trials: The grid's runs in its order, and then the baselines.
        path: The folder that holds them all.
    """

    def __init__(self, source: str, overrides: Sequence[str], *, with_baseline: bool) -> None:
        self.source = source
        grid = expand_grid(overrides)
        trials = [self._trial(point, own) for point, own in zip(grid.points, grid.overrides, strict=True)]
        if len({trial.folder.path for trial in trials}) > 1:
            raise InputError("run.dir is the one folder of the whole sweep. If its name has a comma, put it in quotes.")
        self.path = trials[0].folder.path
        if trials[0].folder.is_run():
            raise InputError(f"{self.path} holds a single run. Give the sweep another run.dir.")

        # Backprop would warn of each key that it has no use for.
        trials = [self._baseline_of(trial) if trial.config.learning.rule == "backprop" else trial for trial in trials]
        # A key such as `train.compile` tells runs apart only in a sweep that is about it.
        incidental = dict.fromkeys(key for trial in trials for key in trial.settings.incidental)
        self._swept_incidental = [key for key in incidental if _count_values(trials, key) > 1]
        self.trials = self._without_repeats(trials)
        if len(self.trials) < len(trials):
            repeats = len(trials) - len(self.trials)
            log.info(f"{repeats} of the grid's {len(trials)} runs would repeat another, and are left out.")
        if with_baseline:
            baselines = [self._baseline_of(trial) for trial in self.trials]
            self.trials = self._without_repeats(self.trials + baselines)

    def write_sets(self, path: Path) -> str:
        """Write each run's overrides as a line for `slurm/sweep.sbatch`, and return the command that submits them."""
        # A blank line would be no set.
        write_sets(path, [trial.overrides or [f"run.seed={trial.config.run.seed}"] for trial in self.trials])
        array = f"--array=0-{len(self.trials) - 1}"
        arguments = ["--sets", str(path), self.source, f"run.dir={self.path}"]
        return shlex.join(["sbatch", array, "slurm/sweep.sbatch", *arguments])

    def assign_folders(self) -> None:
        """Give each trial the folder in which its run has begun, or else a new one.

        A run is known by its settings, not by its folder's name. So a grid may grow, or have begun as a job array.
        """
        begun: dict[tuple, list[tuple[RunFolder, str]]] = {}
        taken = set()  # the names of the folders that are runs, or hold some
        for folder in runs_below(self.path):
            taken.add(folder.path.relative_to(self.path).parts[0].casefold())
            config = read_config(folder.config)
            identity = self._identity(config, settings_of(config))
            begun.setdefault(identity, []).append((folder, config.train.precision))

        new = []
        # A stored config has what `auto` chose, so `auto` matches any precision that no other trial asks for.
        for trial in sorted(self.trials, key=lambda trial: trial.config.train.precision == "auto"):
            runs = begun.get(self._identity(trial.config, trial.settings), [])
            matches = [run for run in runs if trial.config.train.precision in ("auto", run[1])]
            if matches:
                runs.remove(matches[0])
                trial.move_to(matches[0][0])
            else:
                new.append(trial)
        for trial in new:
            name = _unused_name(_folder_name(trial.point), taken)
            taken.add(name.casefold())
            trial.move_to(RunFolder(self.path / name))

        others = sum(map(len, begun.values()))
        if others:
            log.info(f"Runs in {self.path} with settings outside this grid are left as they are: {others}.")

    def _trial(self, point: dict[str, str], overrides: list[str]) -> Trial:
        with _naming(point):
            config = config_for_training(self.source, overrides)
        assert config.run.dir is not None
        own = [override for override in overrides if split_override(override)[0] != "run.dir"]
        return Trial(point, own, config, settings_of(config), RunFolder(config.run.dir))

    def _baseline_of(self, trial: Trial) -> Trial:
        point = {key: value for key, value in trial.point.items() if key != RULE and not is_of_latents(key)}
        shared = [override for override in trial.overrides if not is_of_latents(split_override(override)[0])]
        return self._trial({RULE: "backprop"} | point, shared + baseline_overrides(trial.config))

    def _without_repeats(self, trials: Sequence[Trial]) -> list[Trial]:
        first_of_each: dict[tuple, Trial] = {}
        for trial in trials:
            identity = self._identity(trial.config, trial.settings)
            first_of_each.setdefault((identity, trial.config.train.precision), trial)
        return list(first_of_each.values())

    def _identity(self, config: Config, settings: RunSettings) -> tuple:
        """Return what two runs share if they are the same run, apart from the precision."""
        deciding = frozenset(item for item in settings.deciding.items() if item[0] != PRECISION)
        return config.run.seed, deciding, *map(settings.value, self._swept_incidental)


def check_trials(trials: Sequence[Trial]) -> None:
    """Prepare the trials' data, and raise an `InputError` if any could not start. Each learns its number of batches.

    Every data set is opened once. Every network is built once, on the CPU, and only one is held at a time.
    """
    by_data_and_model: dict[str, list[Trial]] = {}
    for trial in trials:
        by_data_and_model.setdefault(repr((trial.config.data, trial.config.model)), []).append(trial)

    datasets: dict[str, Dataset] = {}
    for group in by_data_and_model.values():
        config = group[0].config
        reading = repr((config.data, config.model.kind, config.model.weights))  # all three can change what is read
        if reading not in datasets:
            with _naming(group[0].point):
                datasets[reading] = dataset_for(config)
        _check_on_one_network(group, datasets[reading])


def _check_on_one_network(trials: Sequence[Trial], dataset: Dataset) -> None:
    """Set up each trial as its job will, short of training. They all have the same data and model."""
    cpu = torch.device("cpu")
    description = dataset.description
    config = trials[0].config
    with _naming(trials[0].point):
        network = network_for(config, description, samples=1, memory=hardware.memory_of_rank(cpu, ranks_on_node=1))
        if config.model.weights:
            load_starting_weights(network, config, description)

    checked = set()
    for trial in trials:
        train = trial.config.train
        trial.batches = train.epochs * math.ceil(len(dataset.train) / train.batch_size)
        if train.max_batches is not None:
            trial.batches = min(trial.batches, train.max_batches)
        config = replace(trial.config.with_values("train", compile=False), run=trials[0].config.run)
        settings = json.dumps(config.as_dict())  # the same for every seed
        if settings not in checked:
            checked.add(settings)
            with _naming(trial.point):
                resolve_best(config, network, dataset)
                Experiment(config, description, network, cpu, Communicator()).new_engine()


@contextmanager
def _naming(point: dict[str, str]) -> Iterator[None]:
    """Add the grid's values to an `InputError` from inside the block."""
    try:
        yield
    except InputError as error:
        if not point:
            raise
        values = " ".join(f"{key}={value}" for key, value in point.items())
        raise InputError(f"No run was started. With {values}: {error}") from error


def _count_values(trials: Sequence[Trial], key: str) -> int:
    return len({trial.settings.value(key) for trial in trials} - {None})


def _folder_name(point: dict[str, str]) -> str:
    """Return a name such as `beta=0.1,seed=2`, with only letters that any file system and shell takes."""
    parts = []
    for key, short_key in short_keys(list(point)).items():
        value = _plain(point[key])[-_MAX_VALUE_LETTERS:]  # paths differ at their ends
        parts.append(f"{_plain(short_key)}={value}")
    name = ",".join(parts) or "run"
    return name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")


def _plain(text: str) -> str:
    return re.sub(r"[^\w.+-]+", "_", text).strip("_.")


def _unused_name(name: str, taken: set[str]) -> str:
    candidate = name
    number = 1
    while candidate.casefold() in taken:
        number += 1
        candidate = f"{name}~{number}"
    return candidate
