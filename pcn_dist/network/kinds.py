"""The model kinds. Each is a small builder: (config, input shape, number of classes) -> network."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.config import ModelConfig, PredictionConfig
from pcn_dist.network.conv import Conv, pooled_size
from pcn_dist.network.dense import Dense
from pcn_dist.network.initialisation import MuScale
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import PREVIOUS, Network
from pcn_dist.network.prediction import Prediction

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
        config, depth = self.config, len(self.pairs)
        may_skip = not {source, target} & {INPUT, LABEL} and self.nodes[source] == self.nodes[target]
        skip = source if may_skip and (config.skips or config.scaling == "mupc") else None
        options = options | _roles(config, [source], target) | _weights(config, [source], target, skip, depth)
        if skip:  # small branches keep the sum of many of them near the size of one state
            options |= {"skip": skip, "gain": 1 / math.sqrt(depth)}
        if level < len(config.channels):
            return Conv([source], target, kernel=config.kernel, pool=self.pools[level], **options)
        return Dense([source], target, **options)


def _roles(config: ModelConfig, sources: Sequence[str], target: str, own: str | None = None) -> dict[str, Any]:
    """Where a prediction's activation goes, and its error. `own` is an activation that the config gives it."""
    roles: dict[str, Any] = {"activation": own or config.activation}
    if config.activate == "source":
        latents = [node for node in sources if not _is_data(node)]
        roles = {"activation": "identity", "source_activation": dict.fromkeys(latents, own or config.activation)}
    if target not in (INPUT, LABEL):
        return roles
    if own and config.activate == "prediction":  # it takes the place of the model's error too
        return roles
    if target == LABEL:
        error = config.label_error or ("squared" if config.kind == "readout" else "softmax")
        return roles | {"activation": "identity", "error": error}
    if config.input_error == "bernoulli":
        return roles | {"activation": "bernoulli"}
    as_in_paper = config.kind in ("readout", "unsupervised")
    activation = config.input_activation or (roles["activation"] if as_in_paper else "identity")
    return (
        roles | {"activation": activation} | ({} if config.input_error == "squared" else {"error": config.input_error})
    )


def _weights(config: ModelConfig, sources: Sequence[str], target: str, skip: str | None, depth: int) -> dict[str, Any]:
    """Under μPC a layer is scaled by 1/√fan-in, a skip's branch also by 1/√depth, and the output by 1/fan-in."""
    if config.scaling != "mupc":
        return {"bias": config.bias}
    is_output = _is_data(target) and not all(map(_is_data, sources))
    return {"bias": config.bias, "mu_scale": MuScale(1 if is_output else 0.5, depth**-0.5 if skip else 1)}


def _is_data(node: str) -> bool:
    return node.removeprefix(PREVIOUS) in (INPUT, LABEL)


def _dense(config: ModelConfig, sources: Sequence[str], target: str) -> Dense:
    return Dense(sources, target, **_roles(config, sources, target), **_weights(config, sources, target, None, 1))


def unsupervised(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The paper's Algorithm 1: each latent predicts the layer below."""
    stack = _Stack(config, input_shape, None)
    return Network(stack.nodes, stack.down(), starts_from_noise=True)


def readout(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """The paper's Algorithms 2 and 3: as `unsupervised`, and the top latent also predicts the label."""
    stack = _Stack(config, input_shape, None)
    predictions = stack.down()
    top = list(stack.nodes)[-1]
    predictions["readout"] = _dense(config, [top], LABEL)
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
    transition = _dense(config, list(past), top)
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
    options: dict[str, Any] = _roles(config, spec.sources, spec.target, spec.activation) | {
        "skip": spec.skip,
        "amortised": spec.amortised,
    }
    if spec.error:
        options["error"] = spec.error
    # A subclass that lists the options it takes is handed only those that the config uses.
    if options.get("error") == "softmax" and options["activation"] == "identity":
        options["activation"] = options.pop("error")
    elif options.get("error") == "squared":
        del options["error"]
    built_in = {"dense": Dense, "conv": Conv}.get(spec.type)
    factory = built_in or import_callable(spec.type)
    weights = _weights(config, spec.sources, spec.target, spec.skip, len(config.predictions))
    arguments: dict[str, Any] = (weights if built_in else {}) | spec.args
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
