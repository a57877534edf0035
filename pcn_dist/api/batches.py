"""Inference and learning on one batch."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pcn_dist.api import arguments
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.safety import Backup, not_finite
from pcn_dist.api.settled_state import State
from pcn_dist.engine import learning_steps
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.options import check_inference
from pcn_dist.engine.tasks import Noise, Tasks
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps
from pcn_dist.inference.scales import size_of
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
    """Settle the latents, with the input clamped to `x` and the label to `y`. No argument is changed.

    `x` is [samples, *input shape], and `y` is class numbers, one-hot rows or real values. Either may be None, and with
    neither, `samples` says how many to draw. `known` is a mask that broadcasts to `x`, and is true where that was
    observed. `record` keeps the latents of each step. The other keys are those of the config's `inference`.
    Unset, it takes 50 steps at a rate of 0.05, or those that `Trainer` takes on a hooked model.

    The latents start at `latents`, or else as the network prefers: the paper's draws them from N(0, 1). Noise comes
    from `seed`, or else from torch's generator.

    Example:
        >>> net = pcn_dist.build(20, 3, hidden=[16, 8])
        >>> state = pcn_dist.infer(net, torch.rand(5, 20), [0, 1, 2, 1, 0], steps=30, rate="auto")
        >>> state.latents[0].shape, state.errors["up2"].shape, state.history.energies.shape
        (torch.Size([5, 16]), torch.Size([5, 3]), torch.Size([31, 3]))
    """
    net = arguments.unwrap(net)
    arguments.check_precision(precision)
    arguments.check_modules(net)
    if net.remembered:
        raise InputError("infer takes one batch, not a sequence. Train recurrent networks with Trainer or train.")
    keys = {key: value for key, value in (("steps", steps), ("rate", rate)) if value is not None} | inference
    config, _ = arguments.rules_from(net, keys if isinstance(net, HookedNetwork) else {"steps": 50} | keys, None)
    if x is None and isinstance(net, HookedNetwork):
        raise InputError("A hooked model needs an x.")
    check_inference(net, config)
    given = Clamps({}, {}) if x is None else arguments.as_inputs(net, x, samples)
    fixed = dict(given.fixed)
    if y is not None:
        fixed[LABEL] = arguments.as_label(net, y, len(given.example) if fixed else samples)
    mask = None if known is None else input_mask(net, known, fixed.get(INPUT))
    if mask is not None:
        fixed[INPUT] = torch.where(mask > 0, fixed[INPUT], 0)
    clamps = _clamps(net, config, fixed, latents, samples, seed)._replace(
        known=mask, seed=seed, keywords=given.keywords
    )
    state = State(Tasks(net, config, precision).settle(clamps, track_energy=True, record=record, residual=True), mask)
    if not math.isfinite(state.energy):
        warnings.warn(str(not_finite(config, None, state.energies)), stacklevel=3)
    return state


@default_torch_modes()
def learn(net: Network, state: State, *, steps: int = 1, rate: float = 0.005, precision: Precision = "fp32") -> None:
    """Take `steps` SGD steps on the weights, in place, at the state's latents. Works on this process alone.

    If a weight would not be finite, it raises, and leaves all as they were.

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
    config, found = arguments.settings_from(LearningConfig, {"steps": steps, "rate": rate}, "learning"), state._settled
    inference = found.clamped.config if isinstance(found, SettledNetwork) else InferenceConfig()
    engine = Engine(
        net, InferenceConfig(steps=0, multipliers=inference.multipliers), config, precision, track_energy=False
    )
    # The weights or latents may have changed since `infer`, so its errors are not reused.
    now = _measured_again(engine, state, found) if isinstance(found, SettledNetwork) else found.recompute()
    backup = Backup(engine.optimizer)
    backup.save()
    learning_steps.learn(engine.context, [now], [state.samples], 1 / state.samples, config.rate)
    if not backup.is_finite(now.stats.energies):
        backup.restore()
        raise not_finite(inference, config.rate, state.energies)


def _measured_again(engine: Engine, state: State, found: SettledNetwork) -> Settled:
    nodes = {node: state.value(node) for node in engine.network.shapes if node not in found.clamped.outputs}
    nodes |= {} if state._known is None else {INPUT: found.value(INPUT)}
    clamps = Clamps({node: arguments.as_tensor(value, node) for node, value in nodes.items()}, {}, state._known)
    now = engine.plan(clamps).settle(clamps)
    assert isinstance(now, SettledNetwork)
    multipliers = [found.of_prediction(name, found.state.multipliers) for name in engine.network.predictions]
    measured = now.state._replace(multipliers=multipliers)
    if found.clamped.config.relative:
        forward = Tasks(engine.network, InferenceConfig(steps=0), engine.context.precision).perceive(
            nodes[INPUT], Noise({})
        )
        measured = with_sizes(now.clamped, measured, {node: size_of(x) for node, x in forward.latents().items()})
    return now._replace(state=measured)


def input_mask(net: Network, known: Any, inputs: Tensor | None) -> Tensor:
    if inputs is None or not net.predicts_input:
        raise InputError("known needs an x, and a network that predicts its input.")
    assert inputs is not None
    mask = arguments.as_tensor(known, "known").to(inputs.device) != 0
    if mask.numel() in (inputs.numel(), math.prod(inputs.shape[1:])) and mask.dim() <= 2 and inputs.dim() > 2:
        mask = mask.reshape(-1, *inputs.shape[1:])
    try:
        return mask.expand_as(inputs).to(inputs.dtype)
    except RuntimeError as error:
        raise InputError(
            f"known has the shape {list(mask.shape)}, which does not fit x, {list(inputs.shape)}."
        ) from error


def _clamps(
    net: Network,
    config: InferenceConfig,
    fixed: dict[str, Tensor],
    latents: Sequence[Any] | Mapping[str, Any] | None,
    samples: int | None,
    seed: int | None,
) -> Clamps:
    samples = next(map(len, fixed.values()), samples)
    initial = {} if latents is None else arguments.as_latents(net, latents, samples)
    samples = next(map(len, initial.values()), samples)
    if samples is None:
        raise InputError("With no x and no y, give samples= or latents=.")
    like = next(net.parameters())
    random = None if seed is None else torch.Generator(like.device).manual_seed(seed)
    for node in net.latents if config.starts_from_noise(net.starts_from_noise) else ():
        if node not in initial:
            initial[node] = like.new_empty(samples, *net.shapes[node]).normal_(generator=random).mul_(config.noise)
    if not fixed and not initial:  # something must tell the number of samples, and this is where a root starts anyway
        root = next((node for node in net.shapes if not net.predictors(node)), (net.latents or [INPUT])[0])
        initial[root] = like.new_zeros(samples, *net.shapes[root])
    keys = torch.randint(2**32, (samples,), generator=random, device=like.device) if config.is_random else None
    return Clamps(fixed, initial, keys=keys)
