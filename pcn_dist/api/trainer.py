"""Training inside your own loop."""

import copy
import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.api import arguments
from pcn_dist.api.safety import Backup, not_finite
from pcn_dist.compiler.trees import map_tensors
from pcn_dist.config.settings import refuse
from pcn_dist.data.randomness import Purpose
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.tasks import Noise, Tasks
from pcn_dist.experiment.experiment import noise_source, nudge_of
from pcn_dist.model.network import INPUT, LABEL, Network
from pcn_dist.model.paper import assign_weights
from pcn_dist.model.products import Precision
from pcn_dist.optim.schedules import scheduled_rate
from pcn_dist.parallel.collectives import Collectives
from pcn_dist.parallel.devices import without_tf32
from pcn_dist.parallel.group import Group
from pcn_dist.rules.config import InferenceConfig, LearningConfig
from pcn_dist.use.settled_state import State

_OPTIMIZERS_KEYS = ("rate", "optimizer", "momentum", "weight_decay", "epsilon", "schedule", "warmup", "sync")


class Trainer:
    """Settles each batch that you give it, and then updates the weights by the local rule.

    `optimizer` is any torch optimizer over the network's parameters, and finds the batch-mean gradient in `.grad`.
    Without one, `learning` decides. `inference` and `learning` take the config's keys, and a `learning` schedule
    needs the number of `batches` that it spans. `seed` decides the noise, as `run.seed` does.

    With an `accelerator`, all ranks start from the first one's weights, and each calls `step` on its own shard.

    Example:
        >>> net = pcn_dist.build(20, 3, hidden=[16])
        >>> trainer = pcn_dist.Trainer(net, torch.optim.Adam(net.parameters()), inference={"steps": 20})
        >>> x, y = torch.rand(8, 20), torch.randint(3, (8,))
        >>> state = trainer.step(x, y)
        >>> trainer.predict(x).shape
        torch.Size([8, 3])
    """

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
    ) -> None:
        arguments.check_precision(precision)
        self.network, self._accelerator, self._seed = arguments.unwrap(net), accelerator, seed
        self._inference = arguments.settings_from(InferenceConfig, inference, "inference")
        self._learning = arguments.settings_from(LearningConfig, learning, "learning")
        self._optimizer = _checked(optimizer, self.network, learning or {})
        self._precision, self._compile, self._track_energy = precision, compile, track_energy
        has_schedule = optimizer is None and (self._learning.schedule != "constant" or self._learning.warmup)
        refuse(
            has_schedule and not batches,
            "learning.schedule and learning.warmup need Trainer(batches=...): the steps that they span.",
        )
        self._batches, self._done = batches if has_schedule else None, 0
        self._group = Group()
        if accelerator is None:
            arguments.warn_if_among_ranks("A Trainer with no accelerator")
        else:
            self._join(accelerator)
        self._form: Hashable = None
        self._follow_network()

    @torch.no_grad()
    def step(self, x: Any, y: Any = None, *, latents: Sequence[Any] | None = None) -> State:
        """Train on one batch, or on this rank's shard of it, which may have any size.

        `x` is [samples, *input shape], or [samples, time, ...] for a recurrent network. `y` is class numbers, one-hot
        rows or real values. Inference starts at `latents`, if given. Returns the shard's state as it settled, before
        the weights changed. If a weight would not be finite, it raises, and leaves all as they were.
        """
        self._follow_network()
        net, engine = self.network, self._engine
        fixed = {INPUT: arguments.as_node(net, INPUT, x, frames=bool(net.remembered))}
        if LABEL in net.shapes:
            refuse(y is None, "This network has a label node, so step needs y.")
            fixed[LABEL] = arguments.as_label(net, y, len(fixed[INPUT]), is_strict=True)
        first, sizes, counted = self._shards(fixed[INPUT])
        refuse(not sum(sizes), "The batch has no samples.")
        noise = Noise(*self._noise.draw(slice(first, first + len(fixed[INPUT])), Purpose.TRAINING_NOISE, self._done))
        if latents is not None:
            refuse(
                self._learning.nudging != "none" or self._learning.rule == "backprop",
                "Nudging and backprop take no latents=.",
            )
            noise = noise._replace(starts={**noise.starts, **arguments.as_latents(net, latents, len(fixed[INPUT]))})
        rate, nudge = self._rate(), nudge_of(self._learning, self._seed, self._done)
        self._backup.save()
        clamps = noise.clamps(fixed)._replace(nudge=nudge, counted=counted)
        with without_tf32():
            own, figures = engine.train(clamps, sizes, rate)
        energies = figures.inference_energies()
        if not self._backup.is_finite(energies):
            self._backup.restore()
            raise not_finite(self._inference, rate, energies)
        self._done += 1
        # The next replay of a CUDA graph writes over its outputs.
        return State(map_tensors(torch.clone, own.last) if self._compile and energies.is_cuda else own.last)

    def predict(self, x: Any) -> Tensor:
        """[samples, outputs]: the label node's values, with no label fed. Under a softmax error, probabilities."""
        self._follow_network()
        refuse(
            not self.network.classifies, "predict needs a network with a label node. For others, use pcn_dist.infer."
        )
        inputs, tasks = (
            arguments.as_node(self.network, INPUT, x),
            Tasks(self.network, self._inference.for_testing(), self._precision),
        )
        with without_tf32():
            return tasks.classify(inputs, Noise(*self._noise.for_testing(len(inputs))))

    def state_dict(self) -> dict[str, Any]:
        """A copy of the weights, the optimizer's state and the number of steps taken, for `torch.save`.

        Under `learning.sync: sharded`, every rank must call this.
        """
        own = self._engine.optimizer.state() if self._optimizer is None else self._optimizer.state_dict()
        return copy.deepcopy({"network": dict(self.network.state_dict()), "optimizer": own, "batches": self._done})

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on exactly from what `state_dict` returned, on any number of ranks."""
        refuse(not {"network", "optimizer", "batches"} <= saved.keys(), "This is not what Trainer.state_dict returns.")
        is_own = "param_groups" not in saved["optimizer"]
        is_alike = self._optimizer is None and set(saved["optimizer"]) == self._engine.optimizer.state_keys()
        refuse(not is_alike if is_own else self._optimizer is None, "The state was saved with another optimizer.")
        assign_weights(self.network, saved["network"], "The saved state")
        if self._optimizer is None:
            self._engine.optimizer.load(saved["optimizer"])
        else:
            self._optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        self._done = saved["batches"]

    def _join(self, accelerator: Any) -> None:
        if accelerator.device.type != "cpu":
            self.network.to(accelerator.device)
        started = int(os.environ.get("WORLD_SIZE", 1))
        refuse(
            started > accelerator.num_processes,
            f"{started} processes were started, but the accelerator has joined {accelerator.num_processes}. "
            "On CPU ranks, make it with Accelerator(cpu=True).",
        )
        if accelerator.num_processes > 1:
            self._group = group = Collectives()
            for tensor in self.network.state_dict().values():
                group.copy_from_main(tensor)

    def _follow_network(self) -> None:
        """Weights may be frozen, replaced or moved between steps, and a module may change its mode."""
        net = self.network
        weights = [(id(w), w.requires_grad, w.data_ptr()) for w in net.parameters()]
        form = (
            weights,
            [p.precision_weight for p in net.predictions.values()],
            dict(net.latent_priors),
            arguments.check_modules(net),
        )
        if form == self._form:
            return
        moments = self._engine.optimizer.state() if self._form else {}
        options: dict[str, Any] = {
            "compile": self._compile,
            "track_energy": self._track_energy,
            "optimizer": self._optimizer,
        }
        self._engine: Engine = Engine(
            net, self._inference, self._learning, self._precision, group=self._group, **options
        )
        self._engine.optimizer.load(moments)
        self._backup, self._noise = Backup(self._engine.optimizer), noise_source(net, self._inference, self._seed)
        self._form = form  # type: ignore[assignment]

    def _shards(self, inputs: Tensor) -> tuple[int, list[int], Tensor | None]:
        """Where this rank's shard begins in the batch, every rank's size, and which samples count."""
        rank, own = self._group.rank, len(inputs)
        if self._group.size == 1:
            return 0, [own], None
        sizes = self._group.gather_equal(torch.tensor(own, device=inputs.device)).tolist()
        # A prepared loader fills its last batch up with samples from the epoch's start.
        loading = self._accelerator.gradient_state
        is_full = loading.end_of_dataloader and sum(sizes) == loading.active_dataloader.total_batch_size
        if not (is_full and len(set(sizes)) == 1 and loading.remainder > 0):
            return sum(sizes[:rank]), sizes, None
        real = [min(max(loading.remainder - other * own, 0), own) for other in range(len(sizes))]
        return rank * own, real, (torch.arange(own, device=inputs.device) < real[rank]).to(inputs.dtype)

    def _rate(self) -> float:
        if self._optimizer is not None:
            return float(self._optimizer.param_groups[0].get("lr") or 0)
        if self._batches is None:
            return self._learning.rate
        refuse(self._done >= self._batches, f"The learning.schedule has ended, after its {self._batches} batches.")
        return scheduled_rate(self._learning, self._done, self._batches)


def _checked(optimizer: Any, network: Network, learning: Mapping[str, Any]) -> Optimizer | None:
    if optimizer is None:
        return None
    refuse(
        not isinstance(optimizer, Optimizer), f"optimizer must be a torch optimizer, not {type(optimizer).__name__}."
    )
    optimizer = getattr(optimizer, "optimizer", optimizer)  # Accelerate's wrapper expects a backward pass
    stepped = {weight for group in optimizer.param_groups for weight in group["params"]}
    refuse(stepped.isdisjoint(network.parameters()), "The optimizer has none of this network's parameters.")
    if ignored := [f"learning.{key}" for key in _OPTIMIZERS_KEYS if key in learning]:
        warnings.warn(f"The optimizer decides the update, so these have no effect: {', '.join(ignored)}.", stacklevel=3)
    return optimizer
