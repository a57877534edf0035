"""`Trainer`, which trains a network inside your own loop.

It checks each batch, and hands it to an `Engine`. An engine is built for one set of weights, so the trainer builds a
new one whenever the network has changed between steps. A *shard* is one rank's part of a batch.

*Clamps* are a batch as the engine takes it: the input and the label, which inference holds fixed, and the batch's
noise. *Moments* are the optimizer's state for a weight, such as Adam's running means.
"""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pcn_dist.api import arguments
from pcn_dist.api.accumulation import Accumulation
from pcn_dist.api.checkups import Checkups
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.reading import read_inputs, read_labels, read_latents
from pcn_dist.api.safety import Backup, not_finite
from pcn_dist.api.settled_state import State
from pcn_dist.api.shards import Shard, Shards
from pcn_dist.data.randomness import Purpose
from pcn_dist.distributed.collectives import Collectives
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.batch import micro_batches
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.options import idle_options, rank_dependence, runaway_learning
from pcn_dist.engine.precision import precision_remarks
from pcn_dist.engine.step import Accumulated
from pcn_dist.engine.tasks import Tasks
from pcn_dist.engine.updates.sync import Moments
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.numerics.products import Precision
from pcn_dist.optim.schedules import scheduled_rate
from pcn_dist.training.experiment.experiment import dropout_seed, noise_source, nudge_of

# The keys of `learning` that a caller's own optimizer overrules.
_OPTIMIZER_KEYS = (
    "rate",
    "optimizer",
    "optimizer_args",
    "momentum",
    "beta2",
    "weight_decay",
    "decay_vectors",
    "epsilon",
    "schedule",
    "warmup",
    "sync",
)


class _Fingerprint(NamedTuple):
    """All that an engine assumes of its network. When this changes, the trainer needs a new engine."""

    weights: list[tuple[int, bool, int, torch.Size]]  # id, requires_grad, address and shape
    buffers: list[tuple[str, int]] | None  # only compiled graphs hold on to these
    predictions: list[tuple[int, float]]  # id and precision weight
    priors: dict[str, Any]
    module_modes: list[bool]
    hooked_layout: int | None  # changes when a network of `from_module` has found its latents anew


class Trainer:
    """Trains a network on the batches that you give it.

    Each `step` runs inference, in which the latents settle toward a minimum of the energy, and then updates each weight
    from the errors next to it. It takes the place of `loss.backward()` and `optimizer.step()`. Between steps you may
    freeze, replace or move weights. It warns once if the latents do not settle, or if they hardly move.

    Args:
        net: The network, from `build`, `from_module` or `from_sequential`, or one of your own.
        optimizer: Any torch optimizer over the network's parameters. It finds the gradient of the batch's mean in
            `.grad`. Without one, `learning` decides the update.
        inference: Keys of the config's `inference` section, such as `{"steps": 20}`.
        learning: Keys of the config's `learning` section.
        precision: The type in which products are computed: "fp32", "bf16" or "fp16". Settings that 16 bits do not
            suit draw a warning.
        compile: Whether to compile the step. An `optimizer` of your own runs outside the compiled graphs.
        accelerator: An `accelerate.Accelerator`, to train one model on all ranks. They start from the first rank's
            weights, and each calls `step` on its own shard of the batch. Its `gradient_accumulation_steps` calls make
            one batch.
        seed: Decides the noise, as the config's `run.seed` does.
        batches: The number of batches that `learning`'s schedule and warm-up span.
        track_energy: Whether to measure the energy after every inference step, and not only at the start and the end.
        micro_batch: The most samples that settle at once, which bounds the memory.
        undo: Whether a step that fails is undone. Without it, a step neither copies the weights nor waits for the
            device, and so does not check that they stay finite.

    Attributes:
        network: The network that is trained, without any wrapper that `net` had.

    Example:
        >>> net = pcn_dist.build(20, 3, hidden=[16])
        >>> trainer = pcn_dist.Trainer(net, torch.optim.Adam(net.parameters()), inference={"steps": 20})
        >>> x, y = torch.rand(8, 20), torch.randint(3, (8,))
        >>> state = trainer.step(x, y)
        >>> trainer.predict(x).shape
        torch.Size([8, 3])
    """

    @default_torch_modes()
    def __init__(
        self,
        net: Network,
        optimizer: Optimizer | None = None,
        inference: Mapping[str, Any] | None = None,
        learning: Mapping[str, Any] | None = None,
        precision: Precision = "fp32",
        compile: bool = False,
        accelerator: Any = None,
        *,
        seed: int = 0,
        batches: int | None = None,
        track_energy: bool = True,
        micro_batch: int | None = None,
        undo: bool = True,
    ) -> None:
        arguments.check_precision(precision)
        if micro_batch is not None and not (isinstance(micro_batch, Integral) and micro_batch > 0):
            raise InputError(f"micro_batch is a number of samples, 1 or more, not {micro_batch!r}.")
        self.network = arguments.unwrap(net)
        self._inference, self._learning = arguments.configs_from(self.network, inference, learning)
        self._optimizer = _checked_optimizer(optimizer, self.network, learning or {})
        if self._learning.sync == "stages":
            raise InputError(
                "learning.sync stages is for `pcn-dist train`. In a loop of your own, use "
                "pcn_dist.PredictiveCodingSchedule."
            )
        self._precision = precision
        self._compile = compile
        self._accelerator = accelerator
        self._seed = seed
        self._track_energy = track_energy
        self._micro_batch = None if micro_batch is None else int(micro_batch)
        self._undo = undo

        has_schedule = optimizer is None and (self._learning.schedule != "constant" or self._learning.warmup)
        if has_schedule and not batches:
            raise InputError(
                "learning.schedule and learning.warmup need Trainer(batches=...): the steps that they span."
            )
        self._scheduled_batches = batches if has_schedule else None
        self._batches_done = 0
        self._checkups = Checkups(self._inference, self._learning)
        self._accumulation = Accumulation()

        self._group = Communicator()
        self._shards: Shards | None = None
        if accelerator is None:
            arguments.warn_if_among_ranks("A Trainer with no accelerator")
        else:
            self._join_ranks(accelerator)

        self._fingerprint: _Fingerprint | None = None
        self._weights_by_name: dict[str, nn.Parameter] = {}  # as the engine found them
        self._frozen_moments: dict[Tensor, Moments] = {}  # kept until their weights learn again
        self._follow_network()

        remarks = idle_options(self.network, self._inference, self._learning)
        remarks += runaway_learning(self.network, self._learning)
        remarks += rank_dependence(self.network, self._group.size, micro_batch)
        remarks += precision_remarks(precision, self.network, self._inference, self._learning)
        for remark in remarks:
            warn_caller(remark)

    @default_torch_modes()
    def step(self, x: Any, y: Any = None, *, latents: Sequence[Any] | None = None, record: bool = False) -> State:
        """Train on one batch, or on this rank's shard of it.

        Shards may have any sizes, and may be empty, but every rank must call this equally often.

        Args:
            x: The input, as [samples, *input shape], or [samples, time, *input shape] for a recurrent network. For a
                network of `from_module`, it has the form of that network's example.
            y: The label, as class numbers, one-hot rows or real values. A network with no label needs none.
            latents: Where inference starts, as a list of all latents. Unset, they start as the network prefers.
            record: Whether to keep the latents of every step, in the state's `history`. Such a step is not compiled,
                and must be a single micro-batch.

        Returns:
            The `State` of this rank's samples as they settled, before the weights changed. If they took several
            micro-batches, it has only the energies.

        Raises:
            InputError: If the batch does not fit the network or, under `undo`, if a weight would not be finite. The
                weights and the optimizer are then left as they were.
        """
        self._follow_network()
        accumulation = self._accumulation
        ends_batch = accumulation.next_call_ends_batch(self._accelerator)
        # A step that can be undone needs no check beforehand: a wrong label makes it fail, and is looked for then.
        clamps, sizes = self._clamps(x, y, latents, check_labels=not (ends_batch and self._undo))
        if record and len(clamps.example) > (self._micro_batch or math.inf):
            raise InputError("A step in several micro-batches keeps no latents. To record them, pass fewer samples.")
        engine = self._engine.recording() if record else self._engine
        if not ends_batch:
            accumulated = accumulation.add(engine, clamps, sizes)
            return self._as_state(accumulated, accumulation.local_samples)

        self._checkups.before_step(self._engine, clamps)
        rate = self._learning_rate()
        self._accumulation = Accumulation()
        if self._undo:
            self._backup.save()
        try:
            accumulated, metrics = accumulation.end(engine, clamps, sizes, rate)
            if self._undo and not self._backup.is_finite(metrics.inference_energies()):
                if LABEL in clamps.fixed:
                    # Called only for its check: a wrong label explains the failure better than divergence does.
                    read_labels(self.network, y, len(clamps.example), check="refuse")
                raise not_finite(self._inference, rate, metrics.inference_energies())
        except BaseException:
            if self._undo:
                self._backup.restore()
            raise
        self._batches_done += 1
        return self._as_state(accumulated, accumulation.local_samples + len(clamps.example))

    @default_torch_modes()
    def predict(self, x: Any) -> Tensor:
        """Return the network's output for a batch, with no label fed to it.

        Args:
            x: The input, as for `step`.

        Returns:
            The label node's values, as [samples, outputs]. Under a softmax error they are probabilities.

        Raises:
            InputError: If the network has no label node.
        """
        self._follow_network()
        if not self.network.classifies:
            raise InputError("predict needs a network with a label node. For others, use pcn_dist.infer.")
        clamps = read_inputs(self.network, x)
        initial, keys = self._noise.for_testing(len(clamps.example))
        clamps = clamps._replace(initial=initial, keys=keys)
        tasks = Tasks(self.network, self._inference.for_testing(), self._precision)
        return torch.cat([tasks.settle(part).value(LABEL) for part in micro_batches(clamps, self._micro_batch)])

    @default_torch_modes()
    def state_dict(self) -> dict[str, Any]:
        """Return a copy of all that training needs to go on, for `torch.save`.

        Under `learning.sync: sharded`, every rank must call this.

        Returns:
            A dict of the weights under "network", the optimizer's state under "optimizer", and the number of batches
            trained on under "batches".
        """
        self._follow_network()
        optimizer_state = self._engine.updater.state() if self._optimizer is None else self._optimizer.state_dict()
        return copy.deepcopy(
            {"network": dict(self.network.state_dict()), "optimizer": optimizer_state, "batches": self._batches_done}
        )

    @default_torch_modes()
    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on exactly from a saved state, on any number of ranks.

        Args:
            saved: What `state_dict` returned.

        Raises:
            InputError: If it was saved with another network or another optimizer.
        """
        if not {"network", "optimizer", "batches"} <= saved.keys():
            raise InputError("This is not what Trainer.state_dict returns.")
        self._follow_network()
        if not self._fits_optimizer(saved["optimizer"]):
            raise InputError("The state was saved with another optimizer.")

        assign_weights(self.network, saved["network"], "The saved state")
        if self._optimizer is None:
            self._engine.updater.load(saved["optimizer"])
        else:
            self._optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        self._batches_done = saved["batches"]
        self._accumulation = Accumulation()

    def _fits_optimizer(self, optimizer_state: Mapping[str, Any]) -> bool:
        """Whether a saved state comes from the kind of optimizer in use: torch's, or the same built-in one."""
        is_of_torch = "param_groups" in optimizer_state
        if self._optimizer is not None:
            return is_of_torch
        return not is_of_torch and self._engine.updater.fits(optimizer_state)

    def _join_ranks(self, accelerator: Any) -> None:
        """Move the network to the accelerator's device, and give every rank the first one's weights."""
        if accelerator.device.type != "cpu":
            self.network.to(accelerator.device)
        started = int(os.environ.get("WORLD_SIZE", 1))
        if started > accelerator.num_processes:
            raise InputError(
                f"{started} processes were started, but the accelerator has joined {accelerator.num_processes}. "
                "On CPU ranks, make it with Accelerator(cpu=True)."
            )
        if accelerator.num_processes > 1:
            group = Collectives()
            self._group = group
            self._shards = Shards(accelerator)
            for tensor in self.network.state_dict().values():
                group.copy_from_main(tensor)

    def _follow_network(self) -> None:
        """Build a new engine if the network has changed.

        Between steps, weights and buffers may be frozen, replaced or moved, and a module may change its mode.
        """
        self.network.follow_model()
        fingerprint = _fingerprint_of(self.network, with_buffers=self._compile)
        if fingerprint == self._fingerprint:
            return
        old_weights = self._weights_by_name
        self._build_engine()
        self._fingerprint = fingerprint
        self._warn_of_unstepped_weights(old_weights)

    def _build_engine(self) -> None:
        """Build an engine for the network as it is now, and carry the optimizer's moments over from the last one."""
        weights_by_name = dict(self.network.named_parameters())
        moments = self._moments_for(weights_by_name)
        self._engine: Engine = Engine(
            self.network,
            self._inference,
            self._learning,
            self._precision,
            group=self._group,
            compile=self._compile,
            track_energy=self._track_energy,
            optimizer=self._optimizer,
            micro_batch=self._micro_batch,
        )
        self._engine.updater.load_by_weight(moments)
        self._frozen_moments = {weight: saved for weight, saved in moments.items() if not weight.requires_grad}
        self._weights_by_name = weights_by_name
        self._backup = Backup(self._engine.updater)
        self._noise = noise_source(self.network, self._inference, self._seed)

    def _moments_for(self, weights_by_name: Mapping[str, Tensor]) -> dict[Tensor, Moments]:
        """Return the moments that each of these weights has so far, which for a new weight are none."""
        old_moments = dict(self._frozen_moments)
        if self._fingerprint is not None:
            old_moments |= self._engine.updater.moments_by_weight()

        moments = {}
        for name, weight in weights_by_name.items():
            if weight in old_moments:
                moments[weight] = old_moments[weight]
            else:
                # A weight that takes another's name and shape, as under `assign=True`, takes its moments too.
                replaced = self._weights_by_name.get(name, weight)
                moments[weight] = old_moments.get(replaced, {})
        return moments

    def _warn_of_unstepped_weights(self, old_weights: Mapping[str, Tensor]) -> None:
        """Warn if the network has gained weights that the caller's optimizer does not know."""
        if self._optimizer is None or not old_weights:
            return
        known = {*old_weights.values(), *_weights_of(self._optimizer)}
        new = [name for name, weight in self._weights_by_name.items() if weight.requires_grad and weight not in known]
        if new:
            warn_caller(f"The optimizer lacks these new parameters, so they will not learn: {', '.join(new)}.")

    def _clamps(self, x: Any, y: Any, latents: Sequence[Any] | None, *, check_labels: bool) -> tuple[Clamps, list[int]]:
        """Return the arguments of `step` as the engine takes them, and the size of every rank's shard."""
        net = self.network
        adapter = adapter_for(net)
        inputs = read_inputs(net, x, has_frames=bool(net.remembered))
        samples = len(inputs.example)
        fixed = dict(inputs.fixed)
        if LABEL in net.shapes:
            fixed[LABEL] = self._label(y, samples, check=check_labels)

        shard = Shard(0, [samples], is_padded=False) if self._shards is None else self._shards.of(samples)
        if not sum(shard.sizes):
            raise InputError("The batch has no samples.")
        # A sample's noise follows from its place in the whole batch, and so not from how the batch was cut.
        first = self._accumulation.samples + shard.first
        initial, keys = self._noise.draw(slice(first, first + samples), Purpose.TRAINING_NOISE, self._batches_done)
        if latents is not None:
            initial |= read_latents(net, latents, samples)
            if self._learning.nudging != "none" or self._learning.rule == "backprop":
                raise InputError("Nudging and backprop take no latents=.")

        # A prepared loader pads its last batch. `counted` is 1 for a real sample, and 0 for padding.
        counted = None
        if shard.is_padded:
            weight = next(net.parameters())
            is_real = torch.arange(samples, device=weight.device) < shard.sizes[self._group.rank]
            counted = is_real.to(weight.dtype)
        clamps = Clamps(
            fixed,
            initial,
            keys=keys,
            nudge=nudge_of(self._learning, self._seed, self._batches_done),
            counted=counted,
            seed=dropout_seed(net, self._seed, self._batches_done, first),
            keywords=inputs.keywords,
        )
        adapter.check_batch(clamps, self._micro_batch)
        return clamps, shard.sizes

    def _label(self, y: Any, samples: int, *, check: bool) -> Tensor:
        """Return the label node's values. Those on a GPU are never checked here, as that would wait for it."""
        if y is None:
            raise InputError("This network has a label node, so step needs y.")
        is_on_host = not isinstance(y, Tensor) or y.is_cpu
        return read_labels(self.network, y, samples, check="refuse" if check and is_on_host else "later")

    def _as_state(self, accumulated: Accumulated, samples: int) -> State:
        """Return what `step` shows of the `samples` that this rank has settled in this batch."""
        _, stats, last = accumulated
        assert stats is not None and last is not None
        if self._engine.compiler is not None:
            # The next batch overwrites the outputs of a CUDA graph, and the caller may keep this state.
            last, stats = self._engine.compiler.lasting((last, stats))
        if last.samples == samples or self._micro_batch is None:
            return State(last)
        return State(last, whole=(stats, samples))

    def _learning_rate(self) -> float:
        """Return this batch's rate. That of a caller's optimizer serves only to be named in an error."""
        if self._optimizer is not None:
            return float(self._optimizer.param_groups[0].get("lr") or 0)
        if self._scheduled_batches is None:
            return self._learning.rate
        if self._batches_done >= self._scheduled_batches:
            raise InputError(f"The learning.schedule has ended, after its {self._scheduled_batches} batches.")
        return scheduled_rate(self._learning, self._batches_done, self._scheduled_batches)


def _fingerprint_of(net: Network, *, with_buffers: bool) -> _Fingerprint:
    return _Fingerprint(
        weights=[(id(weight), weight.requires_grad, weight.data_ptr(), weight.shape) for weight in net.parameters()],
        buffers=[(name, id(buffer)) for name, buffer in net.named_buffers()] if with_buffers else None,
        predictions=[(id(prediction), prediction.precision_weight) for prediction in net.predictions.values()],
        priors=dict(net.latent_priors),
        module_modes=arguments.check_modules(net),
        hooked_layout=adapter_for(net).layout_id(),
    )


def _checked_optimizer(optimizer: Any, network: Network, learning: Mapping[str, Any]) -> Optimizer | None:
    """Return the caller's optimizer without Accelerate's wrapper, which expects a backward pass."""
    if optimizer is None:
        return None
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"optimizer must be a torch optimizer, not {type(optimizer).__name__}.")
    optimizer = getattr(optimizer, "optimizer", optimizer)
    if _weights_of(optimizer).isdisjoint(network.parameters()):
        raise InputError("The optimizer has none of this network's parameters.")

    ignored = [f"learning.{key}" for key in _OPTIMIZER_KEYS if key in learning]
    if ignored:
        warn_caller(f"The optimizer decides the update, so these have no effect: {', '.join(ignored)}.")
    return optimizer


def _weights_of(optimizer: Optimizer) -> set[Tensor]:
    return {weight for group in optimizer.param_groups for weight in group["params"]}
