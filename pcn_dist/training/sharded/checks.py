"""Refuses what cannot be combined with `learning.sync: fsdp` or `stages`, before anything is built."""

import logging
import os

from pcn_dist.errors import InputError
from pcn_dist.training.experiment.config import Config

log = logging.getLogger(__name__)


def check_sharding(config: Config) -> None:
    """Raise an `InputError` unless the config's `learning.sync` goes with its other keys and with the launcher."""
    _check_accelerate_config(config)
    sync = config.learning.sync
    if sync not in ("fsdp", "stages"):
        return
    if config.model.kind != "module":
        raise InputError(
            f"learning.sync {sync} builds the model in shards, so it needs model.kind module or model.pretrained, and "
            f"not model.kind {config.model.kind}. learning.sync sharded spreads the moments of any network."
        )
    if config.train.compile and sync == "fsdp":
        raise InputError(
            "learning.sync fsdp frees the weights that compiled graphs hold on to. Turn train.compile off."
        )
    if config.train.compile:
        raise InputError(
            "learning.sync stages interleaves its passes, which compiled blocks cannot. Turn train.compile off."
        )
    inference = config.inference
    if (
        sync == "stages"
        and config.learning.rule != "backprop"
        and not (inference.method == "inversion" and inference.steps)
    ):
        raise InputError(
            "learning.sync stages needs inference in which each layer reads only its neighbours, once in each sweep. "
            "Set inference.method=inversion, with 1 or more inference.steps."
        )


def count_stages(config: Config, ranks: int) -> int:
    """Return the number of ranks in one pipeline. A lone process is a single stage, whatever the config says."""
    stages = config.learning.stages or ranks
    if ranks > 1 and ranks % stages:
        raise InputError(f"The {ranks} ranks make no whole pipelines of learning.stages {stages}. Choose a divisor.")
    return min(stages, ranks)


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
