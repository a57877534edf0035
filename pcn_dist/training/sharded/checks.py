"""Refuses what cannot be combined with `learning.sync: fsdp`, before anything is built."""

import logging
import os

from pcn_dist.errors import InputError
from pcn_dist.training.experiment.config import Config

log = logging.getLogger(__name__)


def check_sharding(config: Config) -> None:
    """Raise an `InputError` unless the config's `learning.sync` goes with its other keys and with the launcher."""
    _check_accelerate_config(config)
    if config.learning.sync != "fsdp":
        return
    if config.model.kind != "module":
        raise InputError(
            "learning.sync fsdp builds the model in shards, so it needs model.kind module or model.pretrained, and "
            f"not model.kind {config.model.kind}. learning.sync sharded spreads the moments of any network."
        )
    if config.train.compile:
        raise InputError(
            "learning.sync fsdp frees the weights that compiled graphs hold on to. Turn train.compile off."
        )


def _check_accelerate_config(config: Config) -> None:
    """Refuse an Accelerate config that asks for FSDP if the run cannot honour it, and else warn that it is unread."""
    if not _is_true("ACCELERATE_USE_FSDP"):
        return
    if config.learning.sync != "fsdp":
        raise InputError(
            "Accelerate's config asks for FSDP, but this run would keep all weights on every rank. "
            "Set learning.sync=fsdp."
        )
    if _is_true("FSDP_OFFLOAD_PARAMS"):
        raise InputError(
            "Accelerate's config asks for fsdp_offload_params, but learning.sync fsdp keeps its shards on the device. "
            "Turn that off, and make room with train.micro_batch or learning.shard_over=all."
        )
    log.warning(
        "Accelerate's fsdp_config is not read. The model is sharded at its blocks, as learning.shard_over and "
        "learning.keep_gathered say."
    )


def _is_true(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("true", "1")
