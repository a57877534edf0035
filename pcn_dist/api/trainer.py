"""Training inside your own loop."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pcn_dist.api import arguments
from pcn_dist.api.accumulation import Accumulation
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.api.safety import Backup, not_finite
from pcn_dist.api.settled_state import State
from pcn_dist.api.shards import Shard, Shards
from pcn_dist.compiler.trees import map_tensors
from pcn_dist.data.randomness import Purpose
from pcn_dist.distributed.collectives import Collectives
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.batch import micro_batches
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.optim.schedules import scheduled_rate
from pcn_dist.engine.options import idle_options, rank_dependence
from pcn_dist.engine.step import Accumulated
from pcn_dist.engine.tasks import Tasks
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.numerics.products import Precision
from pcn_dist.training.experiment.experiment import dropout_seed, noise_source, nudge_of

_OPTIMIZERS_KEYS = ("rate", "optimizer", "momentum", "weight_decay", "epsilon", "schedule", "warmup", "sync")


class Trainer:
    """Settles each batch that you give it, and then updates the weights by the local rule.

    `optimizer` is any torch optimizer over the network's parameters, and finds the batch-mean gradient in `.grad`.
    Without one, `learning` decides. `inference` and `learning` take the config's keys, and a `learning` schedule
    needs the number of `batches` that it spans. `seed` decides the noise, as `run.seed` does.

    With an `accelerator`, all ranks start from the first one's weights, and each calls `step` on its own shard. Its
    `gradient_accumulation_steps` calls make one batch. `micro_batch` is how many samples settle at once, which bounds
    the memory. Without `undo`, a step neither copies the weights nor waits for the device, and so checks nothing.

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
        self.network, self._accelerator, self._seed = arguments.unwrap(net), accelerator, seed
        self._inference, self._learning = arguments.rules_from(self.network, inference, learning)
        self._micro_batch, self._undo, self._accumulation = micro_batch and int(micro_batch), undo, Accumulation()
        self._optimizer = _checked(optimizer, self.network, learning or {})
        self._precision, self._compile, self._track_energy = precision, compile, track_energy
        has_schedule = optimizer is None and (self._learning.schedule != "constant" or self._learning.warmup)
        if has_schedule and not batches:
            raise InputError(
                "learning.schedule and learning.warmup need Trainer(batches=...): the steps that they span."
            )
        self._batches, self._done = batches if has_schedule else None, 0
        self._group = Communicator()
        self._shards: Shards | None = None
        if accelerator is None:
            arguments.warn_if_among_ranks("A Trainer with no accelerator")
        else:
            self._join(accelerator)
        self._form: Any = None
        self._moments: dict[Tensor, dict[str, Tensor]] = {}  # kept while a weight is frozen
        self._follow_network()
        remarks = idle_options(self.network, self._inference, self._learning)
        for remark in remarks + rank_dependence(self.network, self._group.size, micro_batch):
            warnings.warn(remark, stacklevel=3)

    @default_torch_modes()
    def step(self, x: Any, y: Any = None, *, latents: Sequence[Any] | None = None) -> State:
        """Train on one batch, or on this rank's shard of it, which may have any size.

        `x` is [samples, *input shape], or [samples, time, ...] for a recurrent network. `y` is class numbers, one-hot
        rows or real values. A hooked model's `x` is as its example. Inference starts at `latents`, if given.
        Returns the shard's state as it settled, before the weights changed. If a weight would not be finite, it
        raises, and leaves the weights and the optimizer as they were.
        """
        self._follow_network()
        earlier, is_due = self._accumulation, self._accumulation.is_due(self._accelerator)
        clamps, sizes = self._clamps(x, y, latents, checks_now=not (is_due and self._undo))
        if not is_due:
            return self._state(earlier.add(self._engine, clamps, sizes), earlier.own_samples)
        rate, self._accumulation = self._rate(), Accumulation()
        if self._undo:
            self._backup.save()
        try:
            own, metrics = earlier.end(self._engine, clamps, sizes, rate)
            if self._undo and not self._backup.is_finite(metrics.inference_energies()):
                if LABEL in clamps.fixed:
                    arguments.as_label(self.network, y, len(clamps.example), "refuse")
                raise not_finite(self._inference, rate, metrics.inference_energies())
        except BaseException:
            if self._undo:
                self._backup.restore()
            raise
        self._done += 1
        return self._state(own, earlier.own_samples + len(clamps.example))

    @default_torch_modes()
    def predict(self, x: Any) -> Tensor:
        """[samples, outputs]: the label node's values, with no label fed. Under a softmax error, probabilities."""
        self._follow_network()
        if not self.network.classifies:
            raise InputError("predict needs a network with a label node. For others, use pcn_dist.infer.")
        clamps, tasks = (
            arguments.as_inputs(self.network, x),
            Tasks(self.network, self._inference.for_testing(), self._precision),
        )
        initial, keys = self._noise.for_testing(len(clamps.example))
        parts = micro_batches(clamps._replace(initial=initial, keys=keys), self._micro_batch)
        return torch.cat([tasks.settle(part).value(LABEL) for part in parts])

    @default_torch_modes()
    def state_dict(self) -> dict[str, Any]:
        """A copy of the weights, the optimizer's state and the number of steps taken, for `torch.save`.

        Under `learning.sync: sharded`, every rank must call this.
        """
        self._follow_network()
        own = self._engine.optimizer.state() if self._optimizer is None else self._optimizer.state_dict()
        return copy.deepcopy({"network": dict(self.network.state_dict()), "optimizer": own, "batches": self._done})

    @default_torch_modes()
    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on exactly from what `state_dict` returned, on any number of ranks."""
        if not {"network", "optimizer", "batches"} <= saved.keys():
            raise InputError("This is not what Trainer.state_dict returns.")
        self._follow_network()
        is_own = "param_groups" not in saved["optimizer"]
        is_alike = self._optimizer is None and set(saved["optimizer"]) == self._engine.optimizer.state_keys()
        if not is_alike if is_own else self._optimizer is None:
            raise InputError("The state was saved with another optimizer.")
        assign_weights(self.network, saved["network"], "The saved state")
        if self._optimizer is None:
            self._engine.optimizer.load(saved["optimizer"])
        else:
            self._optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        self._done, self._accumulation = saved["batches"], Accumulation()

    def _join(self, accelerator: Any) -> None:
        if accelerator.device.type != "cpu":
            self.network.to(accelerator.device)
        started = int(os.environ.get("WORLD_SIZE", 1))
        if started > accelerator.num_processes:
            raise InputError(
                f"{started} processes were started, but the accelerator has joined {accelerator.num_processes}. "
                "On CPU ranks, make it with Accelerator(cpu=True)."
            )
        if accelerator.num_processes > 1:
            self._group = group = Collectives()
            self._shards = Shards(accelerator)
            for tensor in self.network.state_dict().values():
                group.copy_from_main(tensor)

    def _follow_network(self) -> None:
        """Weights and buffers may be frozen, replaced or moved between steps, and a module may change its mode."""
        net = self.network
        net.follow_model()
        form = (
            [(id(w), w.requires_grad, w.data_ptr(), w.shape) for w in net.parameters()],
            [(name, id(buffer)) for name, buffer in net.named_buffers()] if self._compile else None,
            [(id(p), p.precision_weight) for p in net.predictions.values()],
            dict(net.latent_priors),
            arguments.check_modules(net),
            id(net.survey) if isinstance(net, HookedNetwork) else None,
        )
        if form == self._form:
            return
        if self._form:
            self._moments |= self._engine.optimizer.moments_by_weight()
        # A weight that takes another's name and shape, as one loaded with assign=True does, takes its moments too.
        named, before = dict(net.named_parameters()), self._named if self._form else {}
        known = {w: self._moments.get(w, self._moments.get(before.get(name, w), {})) for name, w in named.items()}
        options: dict[str, Any] = {"compile": self._compile, "track_energy": self._track_energy}
        options |= {"optimizer": self._optimizer, "micro_batch": self._micro_batch, "group": self._group}
        self._engine: Engine = Engine(net, self._inference, self._learning, self._precision, **options)
        self._engine.optimizer.load_by_weight(known)
        self._moments = {weight: own for weight, own in known.items() if not weight.requires_grad}
        self._named: dict[str, nn.Parameter] = named
        self._backup, self._noise = Backup(self._engine.optimizer), noise_source(net, self._inference, self._seed)
        self._form = form
        self._warn_of_unstepped_weights(before)

    def _warn_of_unstepped_weights(self, before: Mapping[str, Tensor]) -> None:
        if self._optimizer is None or not before:
            return
        known = {*before.values(), *(weight for group in self._optimizer.param_groups for weight in group["params"])}
        if new := [name for name, weight in self._named.items() if weight.requires_grad and weight not in known]:
            warnings.warn(
                f"The optimizer lacks these new parameters, so they will not learn: {', '.join(new)}.", stacklevel=5
            )

    def _clamps(self, x: Any, y: Any, latents: Sequence[Any] | None, checks_now: bool) -> tuple[Clamps, list[int]]:
        """Also returns every rank's size. Labels that are not checked now make the step fail, and are checked then."""
        net, done = self.network, self._done
        clamps = arguments.as_inputs(net, x, frames=bool(net.remembered))
        own, fixed, like = len(clamps.example), dict(clamps.fixed), next(net.parameters())
        if LABEL in net.shapes:
            if y is None:
                raise InputError("This network has a label node, so step needs y.")
            is_free_to_read = not isinstance(y, Tensor) or y.is_cpu
            fixed[LABEL] = arguments.as_label(net, y, own, "refuse" if checks_now and is_free_to_read else "later")
        first, sizes, is_padded = Shard(0, [own], False) if self._shards is None else self._shards.of(own)
        if not sum(sizes):
            raise InputError("The batch has no samples.")
        first, real = first + self._accumulation.samples, sizes[self._group.rank]
        initial, keys = self._noise.draw(slice(first, first + own), Purpose.TRAINING_NOISE, done)
        if latents is not None:
            initial |= arguments.as_latents(net, latents, own)
            is_plain = self._learning.nudging == "none" and self._learning.rule != "backprop"
            if not is_plain:
                raise InputError("Nudging and backprop take no latents=.")
        counted = (torch.arange(own, device=like.device) < real).to(like.dtype) if is_padded else None
        nudge, seed = nudge_of(self._learning, self._seed, done), dropout_seed(net, self._seed, done, first)
        return Clamps(fixed, initial, None, keys, nudge, counted, seed, clamps.keywords), sizes

    def _state(self, own: Accumulated, samples: int) -> State:
        assert own.last is not None and own.stats is not None
        last, stats, is_whole = own.last, own.stats, own.last.samples == samples or self._micro_batch is None
        if self._compile and stats.energies.is_cuda:  # the next replay of a CUDA graph writes over its outputs
            last, stats = map_tensors(torch.clone, (last, stats))
        return State(last, whole=None if is_whole else (stats, samples))

    def _rate(self) -> float:
        if self._optimizer is not None:
            return float(self._optimizer.param_groups[0].get("lr") or 0)
        if self._batches is None:
            return self._learning.rate
        if self._done >= self._batches:
            raise InputError(f"The learning.schedule has ended, after its {self._batches} batches.")
        return scheduled_rate(self._learning, self._done, self._batches)


def _checked(optimizer: Any, network: Network, learning: Mapping[str, Any]) -> Optimizer | None:
    if optimizer is None:
        return None
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"optimizer must be a torch optimizer, not {type(optimizer).__name__}.")
    optimizer = getattr(optimizer, "optimizer", optimizer)  # Accelerate's wrapper expects a backward pass
    stepped = {weight for group in optimizer.param_groups for weight in group["params"]}
    if stepped.isdisjoint(network.parameters()):
        raise InputError("The optimizer has none of this network's parameters.")
    if ignored := [f"learning.{key}" for key in _OPTIMIZERS_KEYS if key in learning]:
        warnings.warn(f"The optimizer decides the update, so these have no effect: {', '.join(ignored)}.", stacklevel=4)
    return optimizer
