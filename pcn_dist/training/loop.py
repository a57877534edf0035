"""The training loop.

It reads each batch's figures while the next batch runs, so the host never waits for the device. Only where the weights
themselves are wanted, to evaluate or to save them, does it catch up first.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.data.loader import Batch
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.optim.schedules import scheduled_rate
from pcn_dist.errors import RunError
from pcn_dist.inference.stats import AsyncMetrics
from pcn_dist.runs.checkpoints import Position
from pcn_dist.training.evaluation.inference_effect import describe_inference
from pcn_dist.training.evaluation.sample_images import sample_images
from pcn_dist.training.evaluation.scores import LABEL_FED_NOTE, Evaluation, evaluate, is_better
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.health import Diverged, HealthCheck
from pcn_dist.training.metric_rows import PHASES, batch_row
from pcn_dist.training.recorder import Recorder
from pcn_dist.training.stopping import Stopper

# What the ranks tell each other along with the gradients. Only rank 0 sends the first two.
_SNAPSHOT, _CATCH_UP, _STOP = 1, 2, 4
# After a batch this slow, waiting costs nothing, and a stop should not take one batch more.
_SLOW_SECONDS = 0.25

log = logging.getLogger(__name__)


@dataclass
class Launched:
    """A batch that the device has been given."""

    index: int
    size: int
    rate: float
    figures: AsyncMetrics
    phases: Callable[[], dict[str, float]]
    seconds: float = 0.0


@dataclass(kw_only=True)
class Loop:
    experiment: Experiment
    dataset: Dataset
    ranks: Ranks
    engine: Engine
    position: Position
    last_batch: int
    stopper: Stopper
    recorder: Recorder | None  # on rank 0

    def __post_init__(self) -> None:
        self.config = self.experiment.config
        self.per_epoch = self.experiment.loader.batches_in(self.dataset.train)
        self.check_health = HealthCheck(self.experiment)
        self.final: dict[str, Evaluation] = {}
        self._heard = _CATCH_UP  # from the last batch that was read
        self._lap = time.perf_counter()

    def run(self) -> None:
        try:
            if self._train():
                self._finish()
            else:
                self.end("stopped")
        except Diverged as error:
            self.end("diverged", {"message": str(error)})
            raise
        except BaseException:
            self._salvage()
            raise

    def _train(self) -> bool:
        """Returns whether it reached the last batch."""
        unread, self._lap = None, time.perf_counter()
        for batch in self.experiment.loader.training(self.dataset.train, self.position.batches, self.last_batch):
            launched, number = self._launch(batch), batch.index + 1
            if unread is not None:
                self._account(unread, is_current=False)
            if self._heard or self._is_checkpoint_due(number) or self._is_evaluation_due(number):
                unread = None
                self._account(launched, is_current=True)
                if self._heard >= _STOP and number < self.last_batch:
                    return False
                if number == self.last_batch:
                    break
                self._heard &= _CATCH_UP
            else:
                unread, launched.seconds = launched, self._end_lap()
        return True

    def _launch(self, batch: Batch) -> Launched:
        rate = scheduled_rate(self.config.learning, batch.index, self.config.train.epochs * self.per_epoch)
        figures = self.experiment.train_on(self.engine, batch, rate, self._signal).metrics
        return Launched(batch.index, batch.size, rate, figures.start_copy(), self.ranks.clock.lap())

    def _signal(self) -> float:
        signal = _STOP * self.stopper.is_requested
        if self.recorder:
            is_slow = time.perf_counter() - self._lap >= min(_SLOW_SECONDS, self.config.checkpoint.seconds or math.inf)
            signal += _SNAPSHOT * self.recorder.wants_snapshot() + _CATCH_UP * is_slow
        return signal

    def _account(self, batch: Launched, is_current: bool) -> None:
        """`is_current` says that no later batch has been launched, so the weights are this one's."""
        figures, number = batch.figures.read(), batch.index + 1
        self.ranks.confirm(figures.ranks)
        self._heard = round(figures.signal) | (self._heard & ~_CATCH_UP)
        weights = self._weight_norm() if is_current else 0.0
        health = self.check_health(self.position.health, number, figures, weights)
        seconds = self._end_lap() if is_current else batch.seconds
        row = batch_row(
            self.experiment, number, self.per_epoch, batch.size, batch.rate, figures, batch.phases(), seconds
        )
        moments, best, stalled = None, self.position.best, self.position.stalled
        if is_current:
            if number == self.last_batch:
                self.check_health.at_the_end(health, number)
            row |= self._scores(number)
            best, stalled = self._judge(row)
            if stalled >= (self.config.train.early_stopping or math.inf) and number < self.last_batch:
                log.info(f"{best['score']} has not improved in {stalled} evaluations, so the run ends here.")
                self.last_batch = number
                self.check_health.at_the_end(health, number)
                row |= self._final_scores()
            may_be_best = self.config.checkpoint.best and self._is_evaluation_due(number)
            if self._heard & ~_CATCH_UP or self._is_checkpoint_due(number) or may_be_best:
                moments = self.engine.optimizer.state()
                self.ranks.confirm()  # no collective that failed may reach a checkpoint
            self.ranks.clock.lap()  # these collectives are no part of the next batch
        with self.stopper.writing:
            self.position.batches, self.position.health = number, health
            self.position.best, self.position.stalled = best, stalled
            self._add_time(batch.size, row, self._end_lap() if is_current else 0.0)
            if self.recorder:
                self.recorder.record(row, figures, moments)

    def _judge(self, row: dict[str, Any]) -> tuple[dict[str, Any], int]:
        """The best score so far, and the evaluations since."""
        key, best = self.config.checkpoint.best, self.position.best
        if key is None or key not in row:
            return best, self.position.stalled
        if best.get("score") == key and not is_better(key, row[key], best["value"]):
            return best, self.position.stalled + 1
        return {"score": key, "value": row[key], "batch": row["batch"]}, 0

    def _end_lap(self) -> float:
        started, self._lap = self._lap, time.perf_counter()
        return self._lap - started

    def _weight_norm(self) -> float:
        return torch.stack(torch._foreach_norm([w.detach() for w in self.experiment.network.parameters()])).sum().item()

    def _add_time(self, samples: int, row: dict[str, Any], evaluating: float) -> None:
        self.position.samples += samples
        spent = {phase: row[f"time/{phase}"] for phase in (*PHASES, "other") if f"time/{phase}" in row}
        for phase, seconds in (spent | {"evaluation": evaluating}).items():
            self.position.seconds[phase] = self.position.seconds.get(phase, 0) + seconds

    def _is_checkpoint_due(self, number: int) -> bool:
        return number == self.last_batch or number % (self.config.checkpoint.every or math.inf) == 0

    def _is_evaluation_due(self, number: int) -> bool:
        return (
            number == self.last_batch or number % (self.config.train.evaluate_every * self.per_epoch or math.inf) == 0
        )

    def _scores(self, number: int) -> dict[str, float]:
        """The evaluation that is due after this batch, if any."""
        if number == self.last_batch:
            return self._final_scores()
        if not self._is_evaluation_due(number):
            return {}
        return self._evaluate("test" if self.dataset.validation is None else "validation").metrics

    def _final_scores(self) -> dict[str, float]:
        names = ["test"] if self.dataset.validation is None else ["validation", "test"]
        self.final = self.final or {name: self._evaluate(name) for name in names}
        return {key: value for evaluation in self.final.values() for key, value in evaluation.metrics.items()}

    def _evaluate(self, name: str) -> Evaluation:
        evaluation = evaluate(self.experiment, self.dataset, name)
        if not math.isfinite(sum(evaluation.metrics.values())):
            raise self.check_health.error(self.position.batches + 1, "inference")
        return evaluation

    def _finish(self) -> None:
        results: dict[str, Any] = self._final_scores() | describe_inference(self.experiment, self.dataset)
        if "test/label_fed_top1" in results:
            results["note"] = LABEL_FED_NOTE
        exhibits = sample_images(self.experiment, self.dataset.test) if self.recorder else {}
        self.end("finished", results, exhibits | self.final["test"].exhibits)

    def end(
        self, status: str, results: dict[str, Any] | None = None, exhibits: dict[str, Tensor] | None = None
    ) -> None:
        """Every rank calls this once, from the loop or from the stopper's thread."""
        self.stopper.writing.acquire()
        if self.recorder:
            self.recorder.save_healthy() if status == "diverged" else self.recorder.save_snapshot()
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
