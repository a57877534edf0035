"""`infer` and `learn`: the two halves of a training step, as separate calls on one batch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pcn_dist.api import arguments, tensors
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.reading import read_inputs, read_labels, read_latents
from pcn_dist.api.safety import Backup, not_finite
from pcn_dist.api.settled_state import State
from pcn_dist.engine import learning_steps
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.options import check_inference
from pcn_dist.engine.precision import obstacle_to, precision_remarks
from pcn_dist.engine.step import StepContext
from pcn_dist.engine.tasks import Noise, Tasks
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps
from pcn_dist.inference.scales import size_of
from pcn_dist.module.settled import SettledModule
from pcn_dist.network.network import Network
from pcn_dist.network.rules.settled import Settled, SettledNetwork
from pcn_dist.network.rules.start import with_sizes
from pcn_dist.numerics.products import Precision


@default_torch_modes()
def infer(
    net: Network,
    x: Any = None,
    y: Any = None,
    known: Any = None,
    record: bool = False,
    *,
    steps: int | None = None,
    rate: float | str | None = None,
    latents: Sequence[Any] | Mapping[str, Any] | None = None,
    precision: Precision = "fp32",
    samples: int | None = None,
    seed: int | None = None,
    **inference: Any,
) -> State:
    """Run inference on one batch: hold the input at `x` and the label at `y`, and let the latents settle.

    The latents are the network's hidden activities. They descend on the energy, which sums the errors of all
    predictions. Neither the weights nor any argument is changed. If the energy is not finite, it warns.

    Args:
        net: The network.
        x: The input, as [samples, *input shape]. If None, the input is inferred too.
        y: The label, as class numbers, one-hot rows or real values. If None, the label is inferred too.
        known: A mask that broadcasts to `x`, and is true where `x` was observed. The rest is filled in.
        record: Whether to keep the latents of every step, in the state's `history`.
        steps: The number of steps. Unset, it is 50, or for a network of `from_module` as many as `Trainer` takes.
        rate: The step size, or "auto" to find it from the curvature. Unset, it is 0.05, or for a network of
            `from_module` what `Trainer` takes.
        latents: Where the latents start: a list of all, or a dict of some by name. The others start as the network
            prefers, from a forward pass or, as in the paper's network, from N(0, 1).
        precision: The type in which products are computed: "fp32", "bf16" or "fp16".
        samples: How many samples to draw, if neither `x`, `y` nor `latents` tells.
        seed: Decides all noise. Unset, the noise comes from torch's generator.
        **inference: Other keys of the config's `inference` section.

    Returns:
        The `State`, with the settled latents, the errors, and the energy after each step.

    Raises:
        InputError: If an argument does not fit the network, or the network is recurrent.

    Example:
        >>> net = pcn_dist.build(20, 3, hidden=[16, 8])
        >>> state = pcn_dist.infer(net, torch.rand(5, 20), [0, 1, 2, 1, 0], steps=30, rate="auto")
        >>> state.latents[0].shape, state.errors["up2"].shape, state.history.energies.shape
        (torch.Size([5, 16]), torch.Size([5, 3]), torch.Size([31, 3]))
    """
    net = arguments.unwrap(net)
    arguments.check_precision(precision)
    arguments.check_modules(net)
    if net.remembered:  # the nodes that a recurrent network carries from frame to frame
        raise InputError("infer takes one batch, not a sequence. Train recurrent networks with Trainer or train.")
    config = _inference_config(net, steps, rate, inference)
    adapter = adapter_for(net)
    if x is None and adapter.wraps_model:
        raise InputError("A hooked model needs an x.")
    check_inference(net, config)

    inputs = Clamps({}, {})
    if x is not None:
        inputs = read_inputs(net, x, samples)
        samples = len(inputs.example)
    fixed = dict(inputs.fixed)
    if y is not None:
        fixed[LABEL] = read_labels(net, y, samples)
        samples = len(fixed[LABEL])
    if y is not None or not adapter.wraps_model:
        for remark in precision_remarks(precision, net, config, LearningConfig()):
            warn_caller(remark)
    mask = None
    if known is not None:
        mask = tensors.input_mask(net, known, fixed.get(INPUT))
        fixed[INPUT] = torch.where(mask > 0, fixed[INPUT], 0)  # what was not observed may be NaN

    initial = {} if latents is None else read_latents(net, latents, samples)
    if initial:
        samples = len(next(iter(initial.values())))
    if samples is None:
        raise InputError("With no x and no y, give samples= or latents=.")
    noise = _draw_noise(net, config, initial, samples, seed)
    if not fixed and not noise.initial:
        noise = noise._replace(initial=_root_at_zero(net, samples))

    clamps = noise.clamps(fixed, mask)._replace(seed=seed, keywords=inputs.keywords)
    settled = Tasks(net, config, precision).settle(clamps, track_energy=True, record=record, residual=True)
    state = State(settled, mask)
    if not math.isfinite(state.energy):
        warn_caller(str(not_finite(config, None, state.energies)))
    return state


@default_torch_modes()
def learn(net: Network, state: State, *, steps: int = 1, rate: float = 0.005, precision: Precision = "fp32") -> None:
    """Take SGD steps on the weights, in place, with the latents held where `infer` left them.

    It works on this process alone. To train on several ranks, or with another optimizer, use `Trainer`.

    Args:
        net: The network that `state` came from.
        state: What `infer` returned.
        steps: The number of steps on the batch's mean energy.
        rate: The learning rate.
        precision: The type in which products are computed: "fp32", "bf16" or "fp16".

    Raises:
        InputError: If a weight would not be finite. All weights are then left as they were.

    Example:
        >>> net = pcn_dist.PredictiveCodingNetwork(dims=[20, 8], output_dim=3)
        >>> pcn_dist.learn(net, pcn_dist.infer(net, torch.rand(5, 20), [0, 1, 2, 1, 0]), steps=10, rate=0.01)
    """
    net = arguments.unwrap(net)
    arguments.check_precision(precision)
    arguments.check_modules(net)
    arguments.warn_if_among_ranks("pcn_dist.learn")
    if not isinstance(state, State):
        raise InputError(f"learn takes the state that infer returns, not {type(state).__name__}.")
    if state.samples == 0 or steps == 0 or not net.learned_weights():
        return

    learning = arguments.settings_from(LearningConfig, {"steps": steps, "rate": rate}, "learning")
    settled = state._settled
    inference = settled.clamped.config if isinstance(settled, SettledNetwork) else InferenceConfig()
    # An engine that takes no steps of inference only learns, at the latents that it is given.
    no_inference = InferenceConfig(steps=0, multipliers=inference.multipliers, hold_gates=inference.hold_gates)
    context = Engine(net, no_inference, learning, precision, track_energy=False).context

    if isinstance(settled, SettledModule):  # it goes on in the precision that it settled in
        obstacle = obstacle_to(settled.closure.precision, net, InferenceConfig(method="error"), learning)
        if obstacle is not None:
            warn_caller(f"{obstacle.reason} Call infer in fp32.")

    # The weights or latents may have changed since `infer`, so its errors are not reused.
    current = _measure_again(context, state, settled) if isinstance(settled, SettledNetwork) else settled.recompute()

    backup = Backup(context.updater)
    backup.save()
    learning_steps.learn(context, [current], [state.samples], 1 / state.samples, learning.rate)
    if not backup.is_finite(current.stats.energies):
        backup.restore()
        raise not_finite(inference, learning.rate, state.energies)


def _inference_config(
    net: Network, steps: int | None, rate: float | str | None, other_keys: Mapping[str, Any]
) -> InferenceConfig:
    """Return the config that the arguments of `infer` give, with this network's defaults for the rest."""
    keys: dict[str, Any] = {}
    if steps is None:
        steps = adapter_for(net).steps_of_infer
    if steps is not None:
        keys["steps"] = steps
    if rate is not None:
        keys["rate"] = rate
    config, _ = arguments.configs_from(net, {**keys, **other_keys}, None)
    return config


def _draw_noise(
    net: Network, config: InferenceConfig, callers_latents: Mapping[str, Tensor], samples: int, seed: int | None
) -> Noise:
    """Draw the first values of the latents that start from noise and were not given, and the keys of later noise."""
    weight = next(net.parameters())
    generator = None if seed is None else torch.Generator(weight.device).manual_seed(seed)

    initial = dict(callers_latents)
    if config.starts_from_noise(net.starts_from_noise):
        for node in net.latents:
            if node not in initial:
                standard_normal = weight.new_empty(samples, *net.shapes[node]).normal_(generator=generator)
                initial[node] = standard_normal.mul_(config.noise)
    keys = None
    if config.is_random:
        keys = torch.randint(2**32, (samples,), generator=generator, device=weight.device)
    return Noise(initial, keys)


def _root_at_zero(net: Network, samples: int) -> dict[str, Tensor]:
    """Return zeros as the first values of a node that nothing predicts.

    With nothing clamped, some tensor must tell the number of samples, and such a node starts at zero anyway.
    """
    roots = [node for node in net.shapes if not net.predictors(node)]
    root = (roots or net.latents or [INPUT])[0]
    return {root: next(net.parameters()).new_zeros(samples, *net.shapes[root])}


def _measure_again(context: StepContext, state: State, settled: SettledNetwork) -> Settled:
    """Return the errors under the current weights, with every node clamped to the value that `state` shows for it."""
    network = context.network
    values = {node: state.value(node) for node in network.shapes if node not in settled.clamped.outputs}
    if state._known is not None:
        values[INPUT] = settled.value(INPUT)  # as it was clamped, and not filled in
    fixed = {node: tensors.as_tensor(value, node) for node, value in values.items()}
    clamps = Clamps(fixed, {}, state._known, gates=settled.held_gates())
    current = context.plan(clamps).settle(clamps)
    assert isinstance(current, SettledNetwork)

    # Under `inference.multipliers` each error has a Lagrange multiplier, which stays as inference left it.
    multipliers = [settled.of_prediction(name, settled.state.multipliers) for name in network.predictions]
    measured = current.state._replace(multipliers=multipliers)
    if settled.clamped.config.relative:  # errors are then measured against the latents' sizes in a forward pass
        forward = Tasks(network, InferenceConfig(steps=0), context.precision).perceive(values[INPUT], Noise({}))
        sizes = {node: size_of(latent) for node, latent in forward.latents().items()}
        measured = with_sizes(current.clamped, measured, sizes)
    return current._replace(state=measured)
