"""`train` and `load`: whole runs from Python. A run is a folder with a config, checkpoints and metrics."""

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
    """Train a run in this process, as `pcn-dist train` does, and return the trained model.

    Ctrl-C saves the run after the current batch, and then interrupts as usual. Under a launcher, every rank calls this.
    Neither `data` nor `network` is stored with the run, so give them again to resume it or to load it.

    Args:
        config: A recipe's name, the path of a config file, or a dict of its sections.
        overrides: Changes to the config, as `key=value` strings or a dict from key to value.
        data: Takes the place of `data.source`. It is anything that a `module:function` source may return, such as
            `(train_set, test_set)`.
        network: Takes the place of the config's `model`, and is trained in place.

    Returns:
        The trained model, as `load` would open it.

    Raises:
        InputError: If the config or the data cannot be used.

    Example:
        >>> model = pcn_dist.train("digits", ["train.epochs=1", "run.dir=runs/example"])
        >>> model.scores(torch.rand(2, 8, 8)).shape
        torch.Size([2, 10])
    """
    if network is not None:
        network = unwrap(network)
        check_modules(network)
    has_data = data is not None
    settings = config_for_training(config, _as_strings(overrides), has_data, network)
    assert settings.run.dir is not None

    with GuestStopper() as stopper, _restoring_logger_and_threads():
        ranks = Ranks(settings.run.timeout, settings.train.device)
        _show_progress(is_main=ranks.is_main)
        try:
            if settings.train.threads or ranks.on_node > 1:
                ranks.share_cores(settings.train.threads)
            Job(settings, ranks, stopper, data=data, network=network).run()
            ranks.from_main(lambda: None)  # a barrier: the others must not open the run before it is written
        finally:
            # The caller's process lives on, and may train again.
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
    """Open a stored run, on a GPU if there is one.

    Args:
        run_dir: The run's folder.
        overrides: Changes to its config, as `key=value` strings or a dict from key to value.
        data: The data, if the run was given them from Python. Only `evaluate` needs them.
        network: The network, if the run was given one from Python. It is filled with the stored weights.
        checkpoint: Which weights to take: "best", "healthy", "newest" or a batch's number. The healthy one is the
            last from before any sign of divergence. Unset, it takes the newest weights that are whole.

    Returns:
        The trained model.

    Raises:
        InputError: If the folder holds no run, or `network` is not the one that it was trained with.

    Example:
        >>> _ = pcn_dist.train("digits", ["train.epochs=1", "run.dir=runs/example"])
        >>> pcn_dist.load("runs/example", ["inference.test_steps=20"]).classes[:3]
        ['0', '1', '2']
    """
    if network is not None:
        network = unwrap(network)
    if checkpoint is not None:
        checkpoint = str(checkpoint)
    return TrainedModel(open_run(run_dir, _as_strings(overrides), data=data, network=network, checkpoint=checkpoint))


def _as_strings(overrides: Overrides) -> list[str]:
    """Return the overrides as the command line takes them."""
    if isinstance(overrides, str):
        return [overrides]
    if not isinstance(overrides, Mapping):
        return list(overrides)
    strings = []
    for key, value in overrides.items():
        written = value if isinstance(value, str | os.PathLike) else json.dumps(value)
        strings.append(f"{key}={written}")
    return strings


@contextlib.contextmanager
def _restoring_logger_and_threads() -> Iterator[None]:
    """On exit, give the caller back the package's logger and torch's thread count as they were."""
    logger = logging.getLogger("pcn_dist")
    handlers = list(logger.handlers)
    level = logger.level
    threads = torch.get_num_threads()
    try:
        yield
    finally:
        logger.handlers[:] = handlers
        logger.setLevel(level)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def _show_progress(*, is_main: bool) -> None:
    """Log to the console as the command line does, unless the caller has set logging up."""
    logger = logging.getLogger("pcn_dist")
    if logger.hasHandlers():
        return
    logger.addHandler(Console())
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.INFO if is_main else logging.ERROR)
