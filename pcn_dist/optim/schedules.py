"""The learning rate of each batch: a linear warm-up, and then a constant, linear or cosine schedule."""

import math

from pcn_dist.inference.config import LearningConfig


def scheduled_rate(config: LearningConfig, batch: int, batches: int) -> float:
    """Return the rate of batch number `batch`, counted from 0, in a run of `batches`.

    It depends on the position alone, so a resumed run needs no scheduler's state.
    """
    warmup_batches = round(config.warmup * batches)
    if batch < warmup_batches:
        return config.rate * (batch + 1) / warmup_batches

    progress = (batch - warmup_batches) / max(batches - warmup_batches, 1)
    if config.schedule == "linear":
        share = 1 - progress
    elif config.schedule == "cosine":
        share = (1 + math.cos(math.pi * progress)) / 2
    else:
        share = 1.0
    return config.rate * share
