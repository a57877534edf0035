"""Whole runs from Python: training one, and opening one."""

import contextlib
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from pcn_dist.api.arguments import check_modules, unwrap
from pcn_dist.api.console import Console
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.stored_run import open_run
from pcn_dist.api.trained_model import TrainedModel
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.network.network import Network
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.job import Job
from pcn_dist.training.stopping import GuestStopper

Overrides = Sequence[str] | Mapping[str, Any]


@default_torch_modes(grad_enabled=True)
def train(
    config: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Overrides = (),
    data: Any = None,
    network: Network | None = None,
) -> TrainedModel:
    """Do what `pcn-dist train` does, in this process, and return the trained model.

    `config` is a recipe's name, a path or a dict, and `overrides` are `key=value` strings or a dict of them. `data` is
    whatever a `module:function` source may return. `network` takes the place of the config's `model`, and is trained
    in place. Neither is stored with the run, so give them again to resume or to load it.

    Ctrl-C saves the run after the batch, and then interrupts as usual. Under a launcher, every rank calls this.

    Example:
        >>> model = pcn_dist.train("digits", ["train.epochs=1", "run.dir=runs/example"])
        >>> model.scores(torch.rand(2, 8, 8)).shape
        torch.Size([2, 10])
    """
    network = None if network is None else unwrap(network)
    if network is not None:
        check_modules(network)
    settings = config_for_training(config, _as_strings(overrides), data is not None, network)
    assert settings.run.dir is not None
    with GuestStopper() as stopper, _as_found():
        ranks = Ranks(settings.run.timeout, settings.train.device)
        _speak(ranks.is_main)
        try:
            if settings.train.threads or ranks.on_node > 1:
                ranks.share_cores(settings.train.threads)
            Job(settings, ranks, stopper, data=data, network=network).run()
            ranks.from_main(lambda: None)  # the others must not open the run before it is written
        finally:
            ranks.leave(for_good=False)
    return TrainedModel(open_run(settings.run.dir, data=data, network=network, device=ranks.device))


@default_torch_modes(grad_enabled=True)
def load(
    run_dir: str | os.PathLike[str],
    overrides: Overrides = (),
    data: Any = None,
    network: Network | None = None,
    checkpoint: str | int | None = None,
) -> TrainedModel:
    """Open a run, on a GPU if there is one. `overrides` are `key=value` strings, as on the command line.

    A run that was given its `network` from Python needs it again, and fills it with the weights. One that was given its
    `data` needs that only to evaluate. `checkpoint` is `best`, `healthy`, `newest` or a batch's number.

    Example:
        >>> _ = pcn_dist.train("digits", ["train.epochs=1", "run.dir=runs/example"])
        >>> pcn_dist.load("runs/example", ["inference.test_steps=20"]).classes[:3]
        ['0', '1', '2']
    """
    name, own = None if checkpoint is None else str(checkpoint), None if network is None else unwrap(network)
    return TrainedModel(open_run(run_dir, _as_strings(overrides), data=data, network=own, checkpoint=name))


def _as_strings(overrides: Overrides) -> list[str]:
    if not isinstance(overrides, Mapping):
        return [overrides] if isinstance(overrides, str) else list(overrides)
    return [
        f"{key}={value if isinstance(value, str | os.PathLike) else json.dumps(value)}"
        for key, value in overrides.items()
    ]


@contextlib.contextmanager
def _as_found() -> Iterator[None]:
    logger, threads = logging.getLogger("pcn_dist"), torch.get_num_threads()
    handlers, level = list(logger.handlers), logger.level
    try:
        yield
    finally:
        logger.handlers[:] = handlers
        logger.setLevel(level)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def _speak(is_main: bool) -> None:
    """Show progress as the command line does, unless the caller has set logging up."""
    logger = logging.getLogger("pcn_dist")
    if not logger.hasHandlers():
        logger.addHandler(Console())
        logger.setLevel(logger.level or (logging.INFO if is_main else logging.ERROR))
