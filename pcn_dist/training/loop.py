"""The training loop."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.data.loader import Batch
from pcn_dist.errors import RunError
from pcn_dist.evaluation.inference_effect import backprop_cosines
from pcn_dist.evaluation.sample_images import sample_images
from pcn_dist.evaluation.scores import LABEL_FED_NOTE, Evaluation, evaluate
from pcn_dist.experiment.experiment import Experiment
from pcn_dist.parallel.ranks import Ranks
from pcn_dist.rules.optimizers import scheduled_rate
from pcn_dist.runs.checkpoints import Position
from pcn_dist.training.divergence import Diverged, DivergenceCheck
from pcn_dist.training.recorder import Recorder
from pcn_dist.training.step import Outcome, Step
from pcn_dist.training.stopping import Stopper

_PHASES = ("inference", "learning", "communication")


@dataclass(kw_only=True)
class Loop:
    experiment: Experiment
    dataset: Dataset
    ranks: Ranks
    step: Step
    position: Position
    last_batch: int
    stopper: Stopper
    recorder: Recorder | None  # on rank 0

    def __post_init__(self) -> None:
        self.config = self.experiment.config
        self.per_epoch = self.experiment.loader.batches_in(self.dataset.train)
        self.check_divergence = DivergenceCheck(self.config)
        self.final: dict[str, Evaluation] = {}

    def run(self) -> None:
        try:
            if self._train():
                self._finish()
            else:
                self.end("stopped")
        except Diverged as error:
            self.end("diverged", {"message": str(error)})
            raise
        except Exception:
            self._salvage()
            raise

    def _train(self) -> bool:
        """Returns whether it reached the last batch."""
        config, position = self.config, self.position
        lap = time.perf_counter()
        for batch in self.experiment.loader.training(self.dataset.train, position.batches, self.last_batch):
            number = batch.index + 1
            rate = scheduled_rate(config.learning, batch.index, config.train.epochs * self.per_epoch)
            outcome = self.step(batch, rate)
            inference, learning, steps_used, weight_norm, should_stop = self._combine(outcome)
            self.check_divergence(number, inference, learning, weight_norm)
            trained = time.perf_counter()
            row = self._row(batch, rate, inference, learning, steps_used, trained - lap) | self._scores(number)
            self.ranks.clock.read()  # evaluation's collectives are no part of the next batch
            lap = time.perf_counter()
            with self.stopper.writing:
                self._advance(batch, row, lap - trained)
                if self.recorder:
                    self.recorder.record(row, inference, learning)
                    if should_stop or number == self.last_batch:
                        self.recorder.take_snapshot()
            if should_stop and number < self.last_batch:
                return False
        return True

    def _combine(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray, float, float, bool]:
        """The batch's only wait for the device. The ranks also agree here on whether to stop."""
        weight_norm = torch.stack(torch._foreach_norm(list(self.experiment.network.parameters()))).sum().detach()
        stop = torch.full_like(weight_norm, self.stopper.is_requested)
        parts = [part.flatten() for part in (*outcome, weight_norm, stop)]
        totals = self.ranks.sum(torch.cat(parts)).cpu().double().numpy()
        energies = totals[:-3].reshape(-1, outcome.inference.shape[1])
        inference, learning = np.split(energies, [len(outcome.inference)])
        return inference, learning, float(totals[-3]), float(totals[-2]), bool(totals[-1])

    def _row(
        self, batch: Batch, rate: float, inference: np.ndarray, learning: np.ndarray, steps: float, seconds: float
    ) -> dict[str, Any]:
        phases, predictions = self.ranks.clock.read(), self.experiment.network.predictions
        row = {
            "batch": batch.index + 1,
            "epoch": batch.index // self.per_epoch + 1,
            "train/rate": rate,
            "train/inference_steps": steps,
            "train/energy_before_inference": float(inference[0].sum()),
            "train/energy": float(inference[-1].sum()),
        }
        if len(learning):
            row["train/energy_after_learning"] = float(learning[-1].sum())
        row |= {
            f"energy/{n}": e
            for n, e in zip(predictions, inference[-1].tolist(), strict=True)
            if not predictions[n].amortised
        }
        row |= {f"time/{phase}": phases[phase] for phase in _PHASES}
        return row | {
            "time/other": max(seconds - sum(phases.values()), 0),
            "time/samples_per_second": batch.size / seconds,
        }

    def _advance(self, batch: Batch, row: dict[str, Any], evaluating: float) -> None:
        self.position.batches += 1
        self.position.samples += batch.size
        spent = {phase: row[f"time/{phase}"] for phase in (*_PHASES, "other")} | {"evaluation": evaluating}
        self.position.seconds = {phase: self.position.seconds.get(phase, 0) + spent[phase] for phase in spent}

    def _scores(self, number: int) -> dict[str, float]:
        """The evaluation that is due after this batch, if any."""
        if number == self.last_batch:
            return self._final_scores()
        every = self.config.train.evaluate_every * self.per_epoch
        if not every or number % every:
            return {}
        return self._evaluate("test" if self.dataset.validation is None else "validation").metrics

    def _final_scores(self) -> dict[str, float]:
        names = ["test"] if self.dataset.validation is None else ["validation", "test"]
        self.final = self.final or {name: self._evaluate(name) for name in names}
        return {key: value for evaluation in self.final.values() for key, value in evaluation.metrics.items()}

    def _evaluate(self, name: str) -> Evaluation:
        evaluation = evaluate(self.experiment, self.dataset, name)
        if not math.isfinite(sum(evaluation.metrics.values())):
            raise self.check_divergence.error(self.position.batches + 1, "inference")
        return evaluation

    def _finish(self) -> None:
        results: dict[str, Any] = self._final_scores() | backprop_cosines(self.experiment, self.dataset.train)
        if "test/label_fed_top1" in results:
            results["note"] = LABEL_FED_NOTE
        exhibits = sample_images(self.experiment, self.dataset.test) if self.recorder else {}
        if self.final["test"].confusion is not None:
            exhibits["confusion"] = self.final["test"].confusion
        self.end("finished", results, exhibits)

    def end(
        self, status: str, results: dict[str, Any] | None = None, exhibits: dict[str, Tensor] | None = None
    ) -> None:
        """Every rank calls this once, from the loop or from the stopper's thread."""
        self.stopper.writing.acquire()
        if self.recorder and status != "diverged":
            self.recorder.save_snapshot()
        self.ranks.roll_call()
        if self.recorder:
            self.recorder.conclude(status, results or {}, exhibits or {})

    def _salvage(self) -> None:
        """Keep the work done before a failure. The failure itself is what gets reported."""
        self.stopper.writing.acquire()
        if self.recorder:
            with contextlib.suppress(RunError):
                if self.recorder.snapshot.position.batches:
                    self.recorder.save_snapshot()
            self.recorder.close({})
