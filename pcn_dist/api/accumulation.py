"""An accelerator's `gradient_accumulation_steps`: several calls of `Trainer.step` make one batch."""

from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.engine import Engine, Outcome
from pcn_dist.engine.sequences import frames_in
from pcn_dist.engine.step import Accumulated
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Clamps


class Accumulation:
    """The calls of one batch. They are counted here, so that `accelerator.accumulate` makes no difference."""

    def __init__(self) -> None:
        self.samples = 0  # over all ranks
        self._calls: list[tuple[Clamps | None, list[int]]] = []
        self._gradients: dict[Tensor, Tensor] = {}
        self._gathered, self._count = Accumulated(), 0
        self.own_samples = 0

    def is_due(self, accelerator: Any) -> bool:
        """Whether the next call ends the batch."""
        if accelerator is None or len(self._calls) + 1 >= accelerator.gradient_accumulation_steps:
            return True
        return accelerator.gradient_state.sync_with_dataloader and accelerator.gradient_state.end_of_dataloader

    def add(self, engine: Engine, clamps: Clamps, sizes: list[int]) -> Accumulated:
        """Where the latents serve more than one gradient, the clamps are kept, and settle again with the rest."""
        self._gathered = gathered = engine.accumulate(clamps, self._earlier(engine))
        self._gradients = dict(zip(engine.optimizer.weights, gathered.gradients, strict=True))
        self._calls.append((None if engine.takes_one_gradient else clamps, sizes))
        self.samples, self.own_samples = self.samples + sum(sizes), self.own_samples + len(clamps.example)
        self._count += sum(sizes) * frames_in(engine.network, clamps)
        return gathered

    def end(self, engine: Engine, clamps: Clamps, sizes: list[int], rate: float) -> Outcome:
        if engine.takes_one_gradient or not self._calls:
            return engine.train(clamps, sizes, rate, earlier=self._earlier(engine), earlier_count=self._count)
        parts = [part for part, _ in self._calls if part is not None]
        every_size = zip(sizes, *(own for _, own in self._calls), strict=True)
        return engine.train(_joined([*parts, clamps]), list(map(sum, every_size)), rate)

    def _earlier(self, engine: Engine) -> Accumulated:
        """Weights may have been frozen or thawed since."""
        if not self._calls:
            return Accumulated()
        known = self._gradients
        gradients = [known[w] if w in known else torch.zeros_like(w) for w in engine.optimizer.weights]
        return Accumulated(gradients, self._gathered.stats)


def _joined(parts: list[Clamps]) -> Clamps:
    first, last = parts[0], parts[-1]
    if any(part.fixed[node].shape[1:] != x.shape[1:] for part in parts for node, x in last.fixed.items()):
        raise InputError("Gradient accumulation with several learning steps or L-BFGS needs batches of one length.")
    fixed = {node: torch.cat([part.fixed[node] for part in parts]) for node in last.fixed}
    initial = {node: torch.cat([part.initial[node] for part in parts]) for node in last.initial}
    keys = None if last.keys is None else torch.cat([part.keys for part in parts if part.keys is not None])
    earlier = sum(len(part.example) for part in parts[:-1])
    counted = None if last.counted is None else torch.nn.functional.pad(last.counted, (earlier, 0), value=1)
    return first._replace(fixed=fixed, initial=initial, keys=keys, counted=counted)
