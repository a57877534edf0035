"""The training loop, which every rank runs.

To *launch* a batch is to queue its work on the device. To *account* for it is to read its metrics, check the run's
health, and log it. The loop accounts for each batch while the next one runs, so the host never waits for the device.
Where the weights themselves are needed, to evaluate or to save them, it *catches up*: it accounts for a batch before it
launches the next. Such a batch is called *current*, since the weights are still the ones that it left.

All ranks must catch up and stop at the same batch. They agree on that through a *signal*, a number that is summed over
the ranks along with the gradients, and so costs no collective of its own.

A batch's `index` counts from 0, and its `number` from 1.

A *snapshot* is a checkpoint that is held in the host's memory, from which a sudden stop can still save the run.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.data.dataset import Dataset
from pcn_dist.data.loader import Batch
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.engine import Engine
from pcn_dist.errors import RunError
from pcn_dist.inference import watch
from pcn_dist.inference.stats import AsyncMetrics
from pcn_dist.optim.schedules import scheduled_rate
from pcn_dist.runs.checkpoints import Health, Position
from pcn_dist.runs.report.numbers import RESIDUAL, SETTLED
from pcn_dist.training.evaluation.best_score import is_better
from pcn_dist.training.evaluation.closing import closing_images, closing_measures
from pcn_dist.training.evaluation.inference_effect import measure_inference, of_both_signs
from pcn_dist.training.evaluation.scores import LABEL_FED_NOTE, Evaluation, evaluate, split_scored_in_training
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.health import Diverged, HealthCheck, is_healthy
from pcn_dist.training.metric_rows import batch_row, has_scores, seconds_by_phase
from pcn_dist.training.recorder import Recorder
from pcn_dist.training.snapshots import Snapshots, StopUnderWay
from pcn_dist.training.stopping import Stopper

# The parts of the signal. Only rank 0 sends the first two, so they stay single bits in the sum.
# Any rank may send a stop.
_SNAPSHOT = 1
_CATCH_UP = 2
_STOP = 4
# After a batch this slow, catching up costs nothing, and a stop should not take one batch more.
_SLOW_SECONDS = 0.25
# A long run measures its inference after this batch too, so that it warns early if that does not settle.
_EARLY_MEASURE = 20
_LONG_RUN = 200

log = logging.getLogger(__name__)


@dataclass
class _LaunchedBatch:
    """A batch whose work has been queued on the device."""

    number: int
    size: int  # over all ranks
    rate: float
    metrics: AsyncMetrics
    read_phases: Callable[[], dict[str, float]]  # the seconds in each phase; waits for the device
    seconds: float = 0.0  # in all, on the host's clock


class _BestSoFar(NamedTuple):
    best: dict[str, Any]  # as in `Position.best`
    stalled: int  # evaluations since then


@dataclass(kw_only=True)
class Loop:
    """Trains from `position` up to `last_batch`, evaluating and saving on the way, and then ends the run."""

    experiment: Experiment
    dataset: Dataset
    ranks: Ranks
    engine: Engine
    position: Position  # kept up to date in place; the recorder shares it
    last_batch: int  # early stopping lowers it
    stopper: Stopper
    snapshots: Snapshots
    recorder: Recorder | None = None  # only rank 0 has one

    def __post_init__(self) -> None:
        self.config = self.experiment.config
        self.batches_per_epoch = self.experiment.loader.batches_in(self.dataset.train)
        self._check_health = HealthCheck(self.experiment)
        self._final_evaluations: dict[str, Evaluation] = {}
        self._inference_measures: dict[str, float] | None = None  # at this job's latest evaluation
        self._has_written_model = False
        self._lap_start = time.perf_counter()
        # What the signals have asked for.
        self._snapshot_requested = False
        self._catch_up_requested = True  # the first batch is read at once
        self._stop_requested = False

    def run(self) -> None:
        """Train, and leave the run's folder in order however the training ends."""
        try:
            reached_last_batch = self._train()
            if reached_last_batch:
                self._finish()
            else:
                self.end("stopped")
        except StopUnderWay:
            self.end("stopped")
        except Diverged as error:
            self.end("diverged", {"message": str(error)})
            raise
        except BaseException:
            self._salvage()
            raise

    def end(
        self, status: str, results: dict[str, Any] | None = None, exhibits: dict[str, Tensor] | None = None
    ) -> None:
        """Save the run and write its summary. Every rank calls this once, from the loop or from the stopper's thread.

        Args:
            status: `finished`, `stopped` or `diverged`.
            results: Further entries for the summary.
            exhibits: Tensors for the report to draw, such as the confusion matrix.
        """
        self.stopper.writing.acquire()  # for good, so that the other thread cannot end the run again
        with self.snapshots.session(ends_run=True):
            if self.recorder and status == "diverged":
                self.recorder.save_healthy()
            elif self.recorder:
                self.recorder.save_snapshot()
        self.ranks.roll_call()
        if self.recorder:
            self.recorder.conclude(status, results or {}, exhibits or {})

    # Training.

    def _train(self) -> bool:
        """Train batch by batch. Return True after the last batch, and False if asked to stop before it."""
        unread: _LaunchedBatch | None = None
        self._lap_start = time.perf_counter()
        for batch in self.experiment.loader.training(self.dataset.train, self.position.batches, self.last_batch):
            launched = self._launch(batch)
            if unread is not None:
                self._account(unread, is_current=False)
                unread = None
            if not self._must_catch_up(launched.number):
                launched.seconds = self._end_lap()
                unread = launched
                continue
            self._account(launched, is_current=True)
            if launched.number == self.last_batch:
                break
            if self._stop_requested:
                return False
            self._snapshot_requested = False
        return True

    def _launch(self, batch: Batch) -> _LaunchedBatch:
        """Queue a batch's training step, and the copy of its metrics to the host. It waits for neither."""
        scheduled_batches = self.config.train.epochs * self.batches_per_epoch
        rate = scheduled_rate(self.config.learning, batch.index, scheduled_batches)
        outcome = self.experiment.train_on(self.engine, batch, rate, self._signal_to_send)
        return _LaunchedBatch(
            number=batch.index + 1,
            size=batch.size,
            rate=rate,
            metrics=outcome.metrics.start_copy(),
            read_phases=self.ranks.clock.lap(),
        )

    def _account(self, batch: _LaunchedBatch, *, is_current: bool) -> None:
        """Read a batch's metrics, check them and log them. After a current batch, also evaluate and save if due."""
        metrics = batch.metrics.read()
        # `metrics.ranks` counts the ranks that took part in the batch. This raises if one was missing.
        self.ranks.confirm(metrics.ranks)
        self._receive_signal(round(metrics.signal))
        weight_norm = self.engine.updater.weight_norm().item() if is_current else 0.0
        health = self._check_health(self.position.health, batch.number, metrics, weight_norm)
        if is_current:
            batch.seconds = self._end_lap()
        row = batch_row(
            self.experiment,
            metrics,
            number=batch.number,
            batches_per_epoch=self.batches_per_epoch,
            samples=batch.size,
            rate=batch.rate,
            phases=batch.read_phases(),
            seconds=batch.seconds,
        )

        best_so_far = _BestSoFar(self.position.best, self.position.stalled)
        optimizer_state = None
        if is_current:
            best_so_far = self._add_scores(row, health)
            if batch.number == self.last_batch:
                self._write_model()
            if has_scores(row):
                self._inference_measures = self._measure_inference(batch.number)
                row |= self._inference_measures
            elif self._is_early_measure_due(batch.number):
                self._measure_inference(batch.number)
            if self._needs_snapshot(batch.number):
                optimizer_state = self.engine.updater.state()
                self.ranks.confirm()  # no collective that failed may reach a checkpoint
            self.ranks.clock.lap()  # these collectives are no part of the next batch

        # The stopper's thread must see either all of this batch or none of it.
        may_save = optimizer_state is not None or not is_healthy(health, batch.number)  # trouble saves a way back
        with self.stopper.writing, self.snapshots.session(optimizer_state) if may_save else contextlib.nullcontext():
            self.position.batches = batch.number
            self.position.samples += batch.size
            self.position.health = health
            self.position.best, self.position.stalled = best_so_far
            evaluation_seconds = self._end_lap() if is_current else 0.0
            self._add_seconds(seconds_by_phase(row) | {"evaluation": evaluation_seconds})
            if self.recorder:
                self.recorder.record(row, metrics, optimizer_state)

    def _end_lap(self) -> float:
        """Return the seconds since the last lap ended, and start the next."""
        now = time.perf_counter()
        seconds = now - self._lap_start
        self._lap_start = now
        return seconds

    def _add_seconds(self, by_phase: dict[str, float]) -> None:
        for phase, seconds in by_phase.items():
            self.position.seconds[phase] = self.position.seconds.get(phase, 0) + seconds

    # When to catch up.

    def _signal_to_send(self) -> float:
        """Return what this rank asks of the others, as a sum of `_STOP`, `_SNAPSHOT` and `_CATCH_UP`."""
        signal = 0
        if self.stopper.is_requested:
            signal += _STOP
        if self.recorder:
            if self.recorder.wants_snapshot():
                signal += _SNAPSHOT
            slow_seconds = min(_SLOW_SECONDS, self.config.checkpoint.seconds or math.inf)
            if time.perf_counter() - self._lap_start >= slow_seconds:
                signal += _CATCH_UP
        return signal

    def _receive_signal(self, signal: int) -> None:
        """Note what the ranks ask for. A request for a snapshot or a stop stands until it is met."""
        self._snapshot_requested |= bool(signal & _SNAPSHOT)
        self._catch_up_requested = bool(signal & _CATCH_UP)
        # Several ranks' stops add up, so this part is no single bit.
        self._stop_requested |= signal >= _STOP

    def _must_catch_up(self, number: int) -> bool:
        is_measured = self._is_evaluation_due(number) or self._is_early_measure_due(number)
        return self._catch_up_requested or is_measured or self._needs_snapshot(number)

    def _is_early_measure_due(self, number: int) -> bool:
        return (
            number == _EARLY_MEASURE
            and self.last_batch >= _LONG_RUN
            and watch.is_meant_to_settle(self.config.inference)
        )

    def _needs_snapshot(self, number: int) -> bool:
        """Whether the state after this batch may have to be saved."""
        if self._snapshot_requested or self._stop_requested or self._is_due(number, self.config.checkpoint.every):
            return True
        return bool(self.config.checkpoint.best) and self._is_evaluation_due(number)  # it may prove to be the best

    def _is_evaluation_due(self, number: int) -> bool:
        train = self.config.train
        return self._is_due(number, train.evaluate_batches or train.evaluate_every * self.batches_per_epoch)

    def _is_due(self, number: int, period: int) -> bool:
        """Whether this batch is the last, or ends a period of so many batches. A period of 0 never ends."""
        return number == self.last_batch or (period > 0 and number % period == 0)

    # Evaluating.

    def _add_scores(self, row: dict[str, Any], health: Health) -> _BestSoFar:
        """Add the scores of any evaluation that is due to a current batch's row, and apply early stopping."""
        number = row["batch"]
        if number == self.last_batch:
            self._check_health.at_the_end(health, number)
            row |= self._final_scores(health, number)
            scores = row
            if self._sample_size is not None and self.config.checkpoint.best:
                scores = self._scores_in_training()  # the best is chosen among scores of the same samples
        elif self._is_evaluation_due(number):
            scores = self._scores_in_training()
            row |= scores
        else:
            scores = {}

        best_so_far = self._best_including(scores, number)
        patience = self.config.train.early_stopping
        if patience and best_so_far.stalled >= patience and number < self.last_batch:
            log.info(
                f"{best_so_far.best['score']} has not improved in {best_so_far.stalled} evaluations, "
                "so the run ends here."
            )
            self.last_batch = number
            self._check_health.at_the_end(health, number)
            row |= self._final_scores(health, number)
        return best_so_far

    def _best_including(self, scores: dict[str, float], number: int) -> _BestSoFar:
        """Return the best value of `checkpoint.best` once the scores after this batch are counted."""
        key = self.config.checkpoint.best
        best = self.position.best
        if key is None or key not in scores:
            return _BestSoFar(best, self.position.stalled)
        is_comparable = best.get("score") == key and best.get("samples") == self._sample_size
        if is_comparable and not is_better(key, scores[key], best["value"]):
            return _BestSoFar(best, self.position.stalled + 1)
        best = {"score": key, "value": scores[key], "batch": number}
        if self._sample_size is not None:
            best["samples"] = self._sample_size
        return _BestSoFar(best, stalled=0)

    @property
    def _sample_size(self) -> int | None:
        """How many samples an evaluation during training reads, or None if it reads its whole split."""
        most = self.config.train.evaluate_samples
        split = getattr(self.dataset, split_scored_in_training(self.dataset))
        if most is None or most >= len(split):
            return None
        return most

    def _scores_in_training(self) -> dict[str, float]:
        """Return the scores on the validation data, or else on the test data, within `train.evaluate_samples`."""
        name = split_scored_in_training(self.dataset)
        dataset = self.dataset
        if self._sample_size is not None:
            dataset = replace(dataset, **{name: getattr(dataset, name).sample(self._sample_size)})
        return self._evaluate(dataset, name).metrics

    def _final_scores(self, health: Health, number: int) -> dict[str, float]:
        """Return the final weights' scores on the test data and any validation data. They are computed once."""
        if not self._final_evaluations:
            splits = ["test"] if self.dataset.validation is None else ["validation", "test"]
            self._final_evaluations = {split: self._evaluate(self.dataset, split) for split in splits}
            self._check_health.against_guessing(health, number, self._final_evaluations["test"].metrics)
        scores: dict[str, float] = {}
        for evaluation in self._final_evaluations.values():
            scores |= evaluation.metrics
        return scores

    def _evaluate(self, dataset: Dataset, split: str) -> Evaluation:
        """Score the network on a split, and raise `Diverged` if any score is not finite."""
        evaluation = evaluate(self.experiment, dataset, split)
        if not math.isfinite(sum(evaluation.metrics.values())):
            raise self._check_health.error(self.position.batches + 1, "inference")
        return evaluation

    def _measure_inference(self, number: int) -> dict[str, float]:
        """Return the measures of inference after this batch, or none if taking them has killed earlier jobs."""
        goes_ahead = False
        if self.recorder:
            with self.stopper.writing:
                goes_ahead = self.recorder.unfinished_measures.begin(number, is_last=number == self.last_batch)
        if not self.ranks.sum(torch.full((1,), float(goes_ahead), device=self.ranks.device)).item():
            return {}
        measures = measure_inference(self.experiment, self.dataset)
        if self.recorder:
            with self.stopper.writing:
                self.recorder.unfinished_measures.end(number)
        self._check_health.of_measures(measures, is_final=number == self.last_batch)
        return measures

    # Ending.

    def _finish(self) -> None:
        """End a run that has reached its last batch."""
        self._write_model()
        with self.stopper.writing, self.snapshots.session():
            if self.recorder:
                self.recorder.save_snapshot()
        if self.last_batch == 0:
            log.info("With train.max_batches=0 nothing is evaluated. `pcn-dist evaluate` scores the starting weights.")
            self.end("finished")
            return
        results: dict[str, Any] = self._final_scores(self.position.health, self.position.batches)
        if self._inference_measures is None:  # an earlier job trained the last batch
            self._inference_measures = self._measure_inference(self.position.batches)
        results |= self._inference_measures | closing_measures(self.experiment, self.dataset)
        residuals = of_both_signs(self._inference_measures, RESIDUAL)
        if residuals:
            results[SETTLED] = max(residuals) < watch.SETTLED
        if "test/label_fed_top1" in results:
            results["note"] = LABEL_FED_NOTE
        images = closing_images(self.experiment, self.dataset.test) if self.recorder else {}
        self.end("finished", results, images | self._final_evaluations["test"].exhibits)

    def _write_model(self) -> None:
        """Write the final weights, once. This comes before all that only describes them, which might fail."""
        if self._has_written_model:
            return
        self.ranks.confirm()  # no collective that failed may reach the model
        with self.stopper.writing, self.snapshots.session():
            if self.recorder:
                self.recorder.write_model(self.last_batch)
        self._has_written_model = True

    def _salvage(self) -> None:
        """Save the work done before a failure. If saving fails too, the first failure is the one to report."""
        self.stopper.writing.acquire()
        if self.recorder:
            with contextlib.suppress(RunError):
                if self.recorder.snapshot.position.batches and self.snapshots.can_save_alone:
                    self.recorder.save_snapshot()
            self.recorder.close({})
