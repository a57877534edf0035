"""The learning rate of each batch."""

import math

from pcn_dist.inference.config import LearningConfig


def scheduled_rate(config: LearningConfig, batch: int, batches: int) -> float:
    """The rate of batch number `batch`, from 0. It is a function of position, so a resume needs no state."""
    rising = round(config.warmup * batches)
    if batch < rising:
        return config.rate * (batch + 1) / rising
    progress = (batch - rising) / max(batches - rising, 1)
    shapes = {"constant": 1.0, "linear": 1 - progress, "cosine": (1 + math.cos(math.pi * progress)) / 2}
    return config.rate * shapes[config.schedule]
