"""Gradient accumulation: an accelerator's `gradient_accumulation_steps` calls of `Trainer.step` make one batch.

Usually each call adds its gradients to a sum, and the last call applies it. That cannot work where a batch takes more
than one gradient at its latents, as with several learning steps or L-BFGS. There each call's clamps are kept, and the
last call settles them all again as one batch.

*Clamps* are one call's samples as the engine takes them. To *settle* them is to run inference on them.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.engine.engine import Engine, Outcome
from pcn_dist.engine.sequences import frames_in
from pcn_dist.engine.step import Accumulated
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import InferenceStats


class Accumulation:
    """The calls of one batch so far. They are counted here, so that `accelerator.accumulate` makes no difference."""

    def __init__(self) -> None:
        self.samples = 0  # of all ranks
        self.local_samples = 0  # of this rank
        self._rows = 0  # samples times frames, of all ranks
        self._sizes_by_call: list[list[int]] = []  # every rank's
        self._kept_clamps: list[Clamps] = []
        self._gradients: dict[Tensor, Tensor | None] = {}  # by weight
        self._stats: InferenceStats | None = None

    def next_call_ends_batch(self, accelerator: Any) -> bool:
        """Whether the batch has all its other calls, or the accelerator's data loader has come to its end."""
        if accelerator is None or len(self._sizes_by_call) + 1 >= accelerator.gradient_accumulation_steps:
            return True
        gradient_state = accelerator.gradient_state
        return gradient_state.sync_with_dataloader and gradient_state.end_of_dataloader

    def add(self, engine: Engine, clamps: Clamps, sizes: list[int]) -> Accumulated:
        """Settle a call that does not end the batch, and return the sums so far. `sizes` has every rank's."""
        accumulated = engine.accumulate(clamps, self._so_far(engine))
        gradients = list(accumulated.gradients)
        self._stats = accumulated.stats
        if engine.compiler is not None:
            # The next call overwrites the outputs of a CUDA graph, and the sums must outlive it.
            gradients, self._stats = engine.compiler.lasting((gradients, self._stats))
        self._gradients = dict(zip(engine.updater.weights, gradients, strict=True))
        if not engine.takes_one_gradient:
            self._kept_clamps.append(clamps)

        self._sizes_by_call.append(sizes)
        self.samples += sum(sizes)
        self.local_samples += len(clamps.example)
        self._rows += sum(sizes) * frames_in(engine.network, clamps)
        return accumulated

    def end(self, engine: Engine, clamps: Clamps, sizes: list[int], rate: float) -> Outcome:
        """Settle the last call, and step the weights on the whole batch."""
        if engine.takes_one_gradient or not self._sizes_by_call:
            return engine.train(clamps, sizes, rate, earlier=self._so_far(engine), earlier_count=self._rows)
        total_sizes = [sum(of_one_rank) for of_one_rank in zip(sizes, *self._sizes_by_call, strict=True)]
        return engine.train(_concatenate([*self._kept_clamps, clamps]), total_sizes, rate)

    def _so_far(self, engine: Engine) -> Accumulated:
        """Return the sums for the weights that learn now. Some may have been frozen or unfrozen between the calls."""
        if not self._sizes_by_call:
            return Accumulated()
        gradients = [self._gradients.get(weight) for weight in engine.updater.weights]
        return Accumulated(gradients, self._stats)


def _concatenate(calls: list[Clamps]) -> Clamps:
    """Join the clamps of several calls into those of one batch."""
    last = calls[-1]
    for node, values in last.fixed.items():
        if any(call.fixed[node].shape[1:] != values.shape[1:] for call in calls):
            raise InputError("Gradient accumulation with several learning steps or L-BFGS needs batches of one length.")

    fixed = {node: torch.cat([call.fixed[node] for call in calls]) for node in last.fixed}
    initial = {node: torch.cat([call.initial[node] for call in calls]) for node in last.initial}
    keys = None
    if last.keys is not None:
        keys = torch.cat([call.keys for call in calls if call.keys is not None])
    counted = None
    if last.counted is not None:  # only a data loader's last batch is padded, so all earlier samples count
        earlier_samples = sum(len(call.example) for call in calls[:-1])
        counted = F.pad(last.counted, (earlier_samples, 0), value=1)
    return calls[0]._replace(fixed=fixed, initial=initial, keys=keys, counted=counted)
