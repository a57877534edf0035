"""The model kinds. Each is a small builder: (config, input shape, number of classes) -> network."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.model.config import ModelConfig, PredictionConfig
from pcn_dist.model.conv import Conv, pooled_size
from pcn_dist.model.dense import Dense
from pcn_dist.model.module import ModulePrediction
from pcn_dist.model.network import INPUT, LABEL, PREVIOUS, Network
from pcn_dist.model.prediction import Prediction, Shape

Builder = Callable[[ModelConfig, Shape, int], Network]


class _Stack:
    """The nodes input, x1, x2, ... and perhaps label. `up{i}` and `down{i}` join node i to node i + 1."""

    def __init__(self, config: ModelConfig, input_shape: Shape, classes: int | None) -> None:
        if config.channels and len(input_shape) != 3:
            raise InputError(f"model.channels needs images, but a sample has the shape {input_shape}.")
        self.config = config
        self.pools = config.pool * len(config.channels) if len(config.pool) == 1 else config.pool
        shapes = [input_shape]
        for channels, pool in zip(config.channels, self.pools, strict=False):
            shapes.append((channels, *pooled_size(shapes[-1][1:], pool)))
        shapes += [(width,) for width in config.hidden]
        self.nodes = {f"x{index}" if index else INPUT: shape for index, shape in enumerate(shapes)}
        if classes is not None:
            self.nodes[LABEL] = (classes,)
        self.pairs = list(enumerate(pairwise(self.nodes)))

    def up(self, **options: Any) -> dict[str, Prediction]:
        return {f"up{i}": self._join(i, lower, upper, options) for i, (lower, upper) in self.pairs}

    def down(self, **options: Any) -> dict[str, Prediction]:
        return {f"down{i}": self._join(i, upper, lower, options) for i, (lower, upper) in self.pairs}

    def _join(self, level: int, source: str, target: str, options: dict[str, Any]) -> Prediction:
        config = self.config
        options = options | {"activation": _activation(config, target), "bias": config.bias}
        if config.skips and not {source, target} & {INPUT, LABEL} and self.nodes[source] == self.nodes[target]:
            # Small branches keep the sum of many of them near the size of one state.
            options |= {"skip": source, "gain": 1 / math.sqrt(len(self.pairs))}
        if level < len(config.channels):
            return Conv([source], target, kernel=config.kernel, pool=self.pools[level], **options)
        return Dense([source], target, **options)


def _activation(config: ModelConfig, target: str) -> str:
    if target == INPUT:
        as_in_paper = config.kind in ("readout", "unsupervised")
        return config.input_activation or (config.activation if as_in_paper else "identity")
    if target == LABEL:
        default = "squared" if config.kind == "readout" else "softmax"
        return "softmax" if (config.label_error or default) == "softmax" else "identity"
    return config.activation


def unsupervised(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The paper's Algorithm 1: each latent predicts the layer below."""
    stack = _Stack(config, input_shape, None)
    return Network(stack.nodes, stack.down(), starts_from_noise=True)


def readout(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The paper's Algorithms 2 and 3: as `unsupervised`, and the top latent also predicts the label."""
    stack = _Stack(config, input_shape, None)
    predictions = stack.down()
    top = list(stack.nodes)[-1]
    predictions["readout"] = Dense([top], LABEL, activation=_activation(config, LABEL), bias=config.bias)
    return Network(stack.nodes | {LABEL: (classes,)}, predictions, starts_from_noise=True)


def generative(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The label is the top node, and predicts its way down to the input."""
    stack = _Stack(config, input_shape, classes)
    return Network(stack.nodes, stack.down())


def discriminative(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Each layer predicts the next, toward the label."""
    stack = _Stack(config, input_shape, classes)
    return Network(stack.nodes, stack.up())


def hybrid(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """As `generative`, with a bottom-up net that learns where inference should start."""
    stack = _Stack(config, input_shape, classes)
    return Network(stack.nodes, stack.up(amortised=True) | stack.down())


def bidirectional(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Bottom-up and top-down errors share one energy."""
    stack = _Stack(config, input_shape, classes)
    return Network(stack.nodes, stack.up() | stack.down(precision_weight=config.top_down_weight))


def temporal(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The top latent is predicted from the frame before and from where the latents settled on it."""
    stack = _Stack(config, input_shape, None)
    past = {PREVIOUS + node: shape for node, shape in stack.nodes.items()}
    top = list(stack.nodes)[-1]
    transition = Dense(list(past), top, activation=config.activation, bias=config.bias)
    return Network(stack.nodes | past, {"transition": transition} | stack.down())


def graph(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The nodes and predictions that the config lists."""
    if {INPUT, LABEL} & set(config.nodes):
        raise InputError(f"model.nodes lists only latents: the shapes of {INPUT} and {LABEL} come from the data.")
    predictions = {name: _from_config(name, spec, config) for name, spec in config.predictions.items()}
    nodes = {INPUT: input_shape} | config.nodes
    named = [node for p in predictions.values() for node in (*p.reads, p.target)]
    if LABEL in named:
        nodes[LABEL] = (classes,)
    nodes |= {n: nodes[n.removeprefix(PREVIOUS)] for n in named if n.removeprefix(PREVIOUS) in nodes}
    return Network(nodes, predictions)


def _from_config(name: str, spec: PredictionConfig, config: ModelConfig) -> Prediction:
    activation = spec.activation or _activation(config, spec.target)
    options: dict[str, Any] = {"activation": activation, "skip": spec.skip, "amortised": spec.amortised}
    built_in = {"dense": Dense, "conv": Conv}.get(spec.type)
    factory = built_in or import_callable(spec.type)
    arguments: dict[str, Any] = ({"bias": config.bias} if built_in else {}) | spec.args
    # Not any callable: a config from elsewhere could otherwise run a command of its choice.
    if not (isinstance(factory, type) and issubclass(factory, nn.Module)):
        raise InputError(f"model.predictions.{name}.type: {spec.type} is not a subclass of nn.Module.")
    try:
        if issubclass(factory, Prediction):
            return factory(spec.sources, spec.target, **options, **arguments)
        return ModulePrediction(spec.sources, spec.target, module=factory(**arguments), **options)
    except TypeError as error:
        raise InputError(f"model.predictions.{name}.args do not fit {spec.type}: {error}.") from error


KINDS: dict[str, Builder] = {
    builder.__name__: builder
    for builder in (readout, unsupervised, generative, discriminative, hybrid, bidirectional, temporal, graph)
}
