"""The public functions that make a network: from config keys, from an `nn.Sequential`, or from any module."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import nn

from pcn_dist.api.arguments import settings_from
from pcn_dist.api.examples import as_example
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.error_models import ErrorModel
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.loss.choice import At, unwrap_model
from pcn_dist.module import intent
from pcn_dist.module.network import HookedNetwork
from pcn_dist.network.build import build_network
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.network import Network
from pcn_dist.network.sequential import network_of
from pcn_dist.training.starting_weights import load_weights_alone


@default_torch_modes(grad_enabled=True)
def build(input_shape: int | Sequence[int], outputs: int | None = None, seed: int = 0, **model: Any) -> Network:
    """Build a network from the keys of the config's `model` section.

    Args:
        input_shape: The shape of one sample, such as 784 or (3, 32, 32).
        outputs: The number of classes, or of real targets. A network with no label needs none.
        seed: Decides the initial weights. The same seed gives the same weights as the command line.
        **model: Keys of the `model` section, such as `kind`, `hidden` and `activation`. `label_error` and
            `input_error` may also be instances of `ErrorModel`.

    Returns:
        The network.

    Raises:
        InputError: If a key is unknown, or the keys do not go together.

    Example:
        >>> net = pcn_dist.build((1, 28, 28), 10, hidden=[256, 128], activation="gelu", bias=True)
        >>> regressor = pcn_dist.build(13, 1, hidden=[64], label_error="squared")
    """
    # A config holds only names. So the network is built with squared errors, which any instances then replace.
    error_models = {}
    for node in (LABEL, INPUT):
        key = f"{node}_error"
        if isinstance(model.get(key), ErrorModel):
            error_models[node] = model[key]
            model[key] = "squared"

    config = settings_from(ModelConfig, model, "model")
    if outputs is not None and (not isinstance(outputs, Integral) or outputs < 0):
        raise InputError(f"outputs must be a whole number, not {outputs!r}.")
    if config.kind == "module":
        raise InputError("For a model of your own, use pcn_dist.from_module.")
    network = build_network(config, _as_shape(input_shape), int(outputs or 1), seed)
    if LABEL in network.shapes and not outputs:
        raise InputError(f"model.kind {config.kind} has a label node, so outputs must be 1 or more.")

    for node, error_model in error_models.items():
        _set_error_model(network, node, error_model, config.kind)
    if config.weights:
        load_weights_alone(network, config)
    _check_softmax(network)
    return network


@default_torch_modes()
def from_sequential(
    module: nn.Sequential, input_shape: int | Sequence[int], label_error: str | ErrorModel = "softmax"
) -> Network:
    """Make a network of an `nn.Sequential`, with a latent after each hidden layer.

    A latent is an activity that inference moves, and a prediction is what computes its expected value from the layer
    below. Each child with parameters begins a prediction, and the children without that follow it belong to it.
    Leading children without parameters go to the first.

    Args:
        module: The model. Its dropout and batch norm must be in `eval()` mode.
        input_shape: The shape of one sample.
        label_error: How the output is compared with the label: "softmax", "squared", "bernoulli" or an `ErrorModel`.

    Returns:
        A network that shares its parameters with `module`, so training it trains `module`.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 10))
        >>> pcn_dist.from_sequential(model, 64).latents
        ['x1']
    """
    network = network_of(module, _as_shape(input_shape), label_error)
    _check_softmax(network)
    if not network.latents:
        warn_caller(
            "Only one child of the model has parameters, so the network has no latent, and training it is plain "
            "backprop. pcn_dist.from_module can put latents inside that child."
        )
    return network


@default_torch_modes()
def from_module(
    model: nn.Module,
    example: Any,
    at: At | None = None,
    label_error: str | ErrorModel = "softmax",
    *,
    class_axis: int | None = None,
) -> Network:
    """Make a network of any model as it is, with a latent at the output of each module in `at`.

    A latent is an activity that inference moves. Forward hooks put them in place for the length of a call, so the
    model's code does not change.

    Args:
        model: The model. It returns a tensor, or something with `logits`.
        example: A batch as `Trainer.step` will get it: a tensor, or a dict of the model's keywords.
        at: Modules of the model, or their names, in which `*` stands for one part of a name. Unset, it takes the
            model's repeated blocks.
        label_error: How the output is compared with the label: "softmax", "squared", "bernoulli" or an `ErrorModel`.
        class_axis: Whether the classes lie along the output's last axis, -1, or its second, 1. It is needed only
            where the labels fit both.

    Returns:
        A network that shares its parameters with `model`, so training it trains `model`.

    Example:
        >>> from pcn_dist.zoo import GPT
        >>> tokens = torch.randint(50, (4, 17))
        >>> net = pcn_dist.from_module(GPT(50, blocks=2), tokens[:, :-1])
        >>> net.latents
        ['blocks.0', 'blocks.1']
        >>> state = pcn_dist.Trainer(net, micro_batch=2).step(tokens[:, :-1], tokens[:, 1:])
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"from_module takes an nn.Module, not {type(model).__name__}.")
    model = unwrap_model(model)
    weight = next(model.parameters(), None)
    if weight is None:
        raise InputError("The model has no parameters, so there is nothing to learn.")
    network = HookedNetwork(model, as_example(example, weight), at, label_error, class_axis)
    dropped_losses = intent.dropped_losses(network)
    if dropped_losses:
        raise InputError(dropped_losses)
    intent.warn_of_another_loss(network)
    return network


def _as_shape(shape: int | Sequence[int]) -> Shape:
    sides = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not sides or not all(isinstance(side, Integral) and side > 0 for side in sides):
        raise InputError(f"input_shape is the shape of one sample, such as 784 or (3, 32, 32), not {shape!r}.")
    return tuple(map(int, sides))


def _set_error_model(network: Network, node: str, error_model: ErrorModel, kind: str) -> None:
    """Make every prediction of `node` measure its error with `error_model`. `kind` is only for the message."""
    predictions = [prediction for prediction in network.predictions.values() if prediction.target == node]
    if not predictions:
        raise InputError(f"model.kind {kind} never predicts the {node}, so it takes no {node}_error.")
    for prediction in predictions:
        prediction.error_model = error_model


def _check_softmax(network: Network) -> None:
    """Refuse a softmax over a single output, from which nothing could be learned."""
    has_softmax = any(prediction.activation.is_softmax for prediction in network.predictions.values())
    if has_softmax and network.shapes.get(LABEL) == (1,):
        raise InputError(
            "A softmax over one output is always 1. Use label_error='squared' for regression, or 'bernoulli'."
        )
