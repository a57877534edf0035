"""The built-in values of `model.kind`.

Each is a *builder*: a function from the `model` section, the shape of one input and the number of classes to a
network. All but `graph` lay their nodes out in a chain, and differ in which way the predictions run along it: *up*,
away from the input, or *down*, toward it.

A *latent* is a hidden node, and a *prediction* is a layer that guesses one node from others. Inference moves the
latents to lower the *energy*, the summed cost of the predictions' errors, until they have *settled*.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.conv import Conv
from pcn_dist.network.dense import Dense
from pcn_dist.network.graph import graph
from pcn_dist.network.network import PREVIOUS, Network
from pcn_dist.network.options import activation_options, weight_options
from pcn_dist.network.pooling import pooled_size
from pcn_dist.network.prediction import Prediction

Builder = Callable[[ModelConfig, Shape, int], Network]


def unsupervised(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build a network in which each latent predicts the layer below: Algorithm 1 of Stenlund (2025)."""
    chain = _Chain(config, input_shape)
    return Network(chain.shapes, chain.down(), starts_from_noise=True)


def readout(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build an `unsupervised` network whose top latent also predicts the label: that paper's Algorithms 2 and 3."""
    chain = _Chain(config, input_shape)
    predictions = chain.down()
    predictions["readout"] = _dense(config, [chain.top], LABEL)
    return Network(chain.shapes | {LABEL: (classes,)}, predictions, starts_from_noise=True)


def generative(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build a network with the label at the top, in which each node predicts the one below."""
    chain = _Chain(config, input_shape, classes)
    return Network(chain.shapes, chain.down())


def discriminative(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build a network in which each node predicts the one above, from the input up to the label."""
    chain = _Chain(config, input_shape, classes)
    return Network(chain.shapes, chain.up())


def hybrid(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build a `generative` network with amortised upward predictions, which only give inference its start."""
    chain = _Chain(config, input_shape, classes)
    return Network(chain.shapes, chain.up(amortised=True) | chain.down())


def bidirectional(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build a network whose energy holds both the upward and the downward predictions."""
    chain = _Chain(config, input_shape, classes)
    return Network(chain.shapes, chain.up() | chain.down(precision_weight=config.top_down_weight))


def temporal(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build a recurrent network, whose top latent is predicted from the previous frame and that frame's latents."""
    chain = _Chain(config, input_shape)
    previous_shapes = {PREVIOUS + node: shape for node, shape in chain.shapes.items()}
    transition = _dense(config, list(previous_shapes), chain.top)
    return Network(chain.shapes | previous_shapes, {"transition": transition} | chain.down())


KINDS: dict[str, Builder] = {
    "readout": readout,
    "unsupervised": unsupervised,
    "generative": generative,
    "discriminative": discriminative,
    "hybrid": hybrid,
    "bidirectional": bidirectional,
    "temporal": temporal,
    "graph": graph,
}


class _Chain:
    """The nodes `input`, `x1`, `x2` and so on, followed by `label` if `classes` is given.

    The convolutional latents come first, and then the dense ones. The predictions `up0` and `down0` join the first two
    nodes, `up1` and `down1` the next two, and so on: that number is the pair's *level*.
    """

    def __init__(self, config: ModelConfig, input_shape: Shape, classes: int | None = None) -> None:
        if config.channels and len(input_shape) != 3:
            raise InputError(f"model.channels needs images, but a sample has the shape {input_shape}.")
        self.config = config
        self.pools = config.pool
        if len(config.pool) == 1:  # one factor for all convolutions
            self.pools = config.pool * len(config.channels)

        latent_shapes: list[Shape] = []
        image_size = input_shape[1:]
        for channels, pool in zip(config.channels, self.pools, strict=False):
            image_size = pooled_size(image_size, pool)
            latent_shapes.append((channels, *image_size))
        latent_shapes += [(width,) for width in config.hidden]

        self.shapes = {INPUT: input_shape}
        for number, shape in enumerate(latent_shapes, start=1):
            self.shapes[f"x{number}"] = shape
        if classes is not None:
            self.shapes[LABEL] = (classes,)
        self.top = list(self.shapes)[-1]
        self.pairs = list(pairwise(self.shapes))

    def up(self, **options: Any) -> dict[str, Prediction]:
        """Return a prediction of each node from the one below it. All get the keyword arguments `options`."""
        return {
            f"up{level}": self._prediction(level, source=lower, target=upper, **options)
            for level, (lower, upper) in enumerate(self.pairs)
        }

    def down(self, **options: Any) -> dict[str, Prediction]:
        """Return a prediction of each node from the one above it. All get the keyword arguments `options`."""
        return {
            f"down{level}": self._prediction(level, source=upper, target=lower, **options)
            for level, (lower, upper) in enumerate(self.pairs)
        }

    def _prediction(self, level: int, source: str, target: str, **options: Any) -> Prediction:
        config = self.config
        depth = len(self.pairs)
        skip = source if self._has_skip(source, target) else None
        options |= activation_options(config, [source], target)
        options |= weight_options(config, [source], target, skip=skip, depth=depth)
        if skip:
            options["skip"] = skip
            options["gain"] = 1 / math.sqrt(depth)  # keeps the sum of many branches near the size of one latent

        if level < len(config.channels):
            options["pool"] = self.pools[level]
            options["pool_temperature"] = config.pool_temperature
            return Conv([source], target, kernel=config.kernel, **options)
        return Dense([source], target, **options)

    def _has_skip(self, source: str, target: str) -> bool:
        """Whether the config asks for skips, and these are two latents of one shape."""
        wants_skips = self.config.skips or self.config.scaling == "mupc"
        are_latents = {source, target}.isdisjoint([INPUT, LABEL])
        return wants_skips and are_latents and self.shapes[source] == self.shapes[target]


def _dense(config: ModelConfig, sources: Sequence[str], target: str) -> Dense:
    """Return a dense prediction that is no link of the chain."""
    options = activation_options(config, sources, target) | weight_options(config, sources, target)
    return Dense(sources, target, **options)
