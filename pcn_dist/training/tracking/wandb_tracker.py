"""Sends a run's metrics to Weights & Biases (W&B), from a thread of its own.

W&B never prompts, and no failure of it stops training.

`metrics.jsonl`, with its *row* of metrics for each batch, is the true record. A job first sends the rows that W&B
lacks, and never one that it holds. So W&B ends with each logged batch once, however the jobs before it ended.

A *segment* is the file that W&B keeps for one job. W&B's *service* is the background process that writes it.
"""

import contextlib
import io
import logging
import os
import queue
import secrets
import shlex
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import PIL.Image

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics
from pcn_dist.training.experiment.config import WandbConfig
from pcn_dist.training.metric_rows import has_scores
from pcn_dist.training.tracking import wandb_segments
from pcn_dist.training.tracking.wandb_mode import certificate_variables, choose_mode, ends_within

_INIT_SECONDS = 30
_FINISH_SECONDS = 60
# How long the service may take to write an offline segment, after a run that finished and after any other end.
_WRITING_SECONDS_IF_FINISHED = 10
_WRITING_SECONDS_OTHERWISE = 1
_PAUSE_SECONDS = 0.25  # rows are sent in bursts, since each waking of the thread interrupts the training

log = logging.getLogger(__name__)


class Tracker:
    """One job's connection to the run in W&B. Creating it starts W&B, offline if it cannot be online.

    Args:
        config: The `wandb` section.
        folder: The run's folder, which also holds W&B's files.
        run_config: The settings that W&B shows for the run.
        last_batch: The batch that the job trains up to.
    """

    def __init__(self, config: WandbConfig, folder: RunFolder, run_config: dict[str, Any], last_batch: int) -> None:
        self._config = config
        self._folder = folder
        self._run_config = run_config
        self._last_batch = last_batch
        self._run: Any = None  # W&B's `Run`, or None before it starts and after it fails
        self._held_batch = 0  # the last batch that W&B has
        self._has_started = False
        self._has_warned = False
        self._rows: queue.SimpleQueue[Mapping[str, Any]] = queue.SimpleQueue()
        self._is_ending = threading.Event()
        self._sender = threading.Thread(target=self._send_until_ending, daemon=True)

        mode = choose_mode(config.mode)
        if mode.is_problem:
            log.warning(f"{mode.reason}; logging offline.")
        self._is_online = mode.name == "online"
        if mode.name != "disabled":
            self._run_id = _stored_run_id(folder)
            self._start()

    def log(self, row: Mapping[str, Any]) -> None:
        """Queue a batch's row. The last batch's is left for `finish`, which adds the plots to it."""
        if self._run is not None and row["batch"] < self._last_batch:
            self._rows.put(row)

    def finish(self, summary: Mapping[str, Any], plots: Mapping[str, bytes], patience: float) -> None:
        """Send the remaining rows, the summary and the plots, and close the run.

        Args:
            summary: The run's summary, or an empty one if the job failed.
            plots: PNG files, by name.
            patience: The seconds to wait for W&B.
        """
        if not self._has_started:
            return
        if not ends_within(patience, lambda: self._close(summary, plots)):
            log.warning(f"W&B did not finish in {patience:g} s. The next job of this run sends what it lacks.")
        if not self._is_online:
            folder = shlex.quote(str(self._folder.path))
            log.info(f"W&B logged offline. To upload: wandb sync {folder}/wandb/offline-run-*")

    # Starting.

    def _start(self) -> None:
        """Open the run, offline if that fails online, and start the thread that sends rows."""
        if self._is_online:
            with self._surviving_failure("logging offline"):
                self._open_run()
        if self._run is None:
            self._is_online = False
            self._has_warned = False
            with self._surviving_failure():
                self._open_run()
        if self._run is not None:
            self._has_started = True
            self._sender.start()

    def _open_run(self) -> None:
        """Start or resume the run in W&B, and find the last batch that it holds."""
        held_locally = wandb_segments.last_batch_held(self._folder.path, self._run_id, mend=True)
        earlier_segments = wandb_segments.segments(self._folder.path, self._run_id)
        if earlier_segments:
            _wait_a_second_after(earlier_segments[-1])
        run = self._init_wandb()
        run.define_metric("batch")
        run.define_metric("*", step_metric="batch")
        self._run = run
        self._held_batch = held_locally.batch
        if self._is_online:
            log.info(f"W&B: {run.url}")
            if held_locally.is_step:  # the server knows best, and is sent all that it lacks
                self._held_batch = max(run.step - 1, 0)
                for segment in earlier_segments:
                    wandb_segments.set_aside(segment, "uploaded")

    def _init_wandb(self) -> Any:
        import wandb

        config = self._config
        variables = certificate_variables()
        if not self._is_online:
            variables["WANDB_ERROR_REPORTING"] = "false"  # it would wait for a network
        with _defaults_in_environment(variables):
            return wandb.init(
                project=config.project or wandb.setup().settings.project or "pcn-dist",
                id=self._run_id,
                resume="allow",
                mode="online" if self._is_online else "offline",
                dir=self._folder.path,
                entity=config.entity,
                name=config.name or self._folder.path.resolve().name,
                group=config.group,
                tags=config.tags or None,
                config=self._run_config,
                allow_val_change=True,
                reinit="create_new",  # a notebook may have a run of its own
                settings=wandb.Settings(
                    silent=True, console="off", init_timeout=_INIT_SECONDS, finish_timeout=_FINISH_SECONDS
                ),
            )

    # Sending rows.

    def _send_until_ending(self) -> None:
        """The thread's work: send what earlier jobs left unsent, and then the queued rows."""
        with self._surviving_failure():
            self._send_from_file(up_to=self._last_batch - 1)
            while not self._is_ending.wait(_PAUSE_SECONDS):
                while not self._rows.empty() and not self._is_ending.is_set():
                    self._send(self._rows.get())

    def _send_from_file(self, up_to: int, images: Mapping[str, Any] | None = None) -> None:
        """Send the rows of `metrics.jsonl` that W&B lacks, up to a batch. That batch's row also gets the images."""
        for row in read_metrics(self._folder.metrics, after=self._held_batch):
            if row["batch"] < up_to:
                self._send(row)
            elif row["batch"] == up_to:
                self._send(row | dict(images or {}))

    def _send(self, row: Mapping[str, Any]) -> None:
        """Send a row, unless `wandb.every` skips it or W&B holds it already."""
        batch = row["batch"]
        is_logged = batch % self._config.every == 0 or has_scores(row)
        if is_logged and batch > self._held_batch:
            self._run.log(dict(row), step=batch, commit=True)
            self._held_batch = batch

    # Ending.

    def _close(self, summary: Mapping[str, Any], plots: Mapping[str, bytes]) -> None:
        """Stop the thread and end the run. If W&B has failed, start it once more to do so."""
        self._is_ending.set()
        self._sender.join()
        if self._run is not None:
            with self._surviving_failure("starting it again"):
                self._end_run(summary, plots)
        if self._run is None and summary.get("status"):  # Slurm's SIGTERM kills W&B's service too
            with self._surviving_failure("the next job of this run sends what it lacks"):
                _shut_down_service()
                self._open_run()
                self._end_run(summary, plots)

    def _end_run(self, summary: Mapping[str, Any], plots: Mapping[str, bytes]) -> None:
        import wandb

        images = {f"figures/{name}": wandb.Image(PIL.Image.open(io.BytesIO(png))) for name, png in plots.items()}
        last_batch = summary.get("batches", 0)
        held_before = self._held_batch
        self._send_from_file(last_batch, images)
        images_went_with_row = held_before < last_batch and self._held_batch == last_batch
        if images_went_with_row:
            self._run.summary.update(dict(summary))
        else:
            self._run.summary.update(dict(summary) | images)

        # A sweep hands a trial out again only if it is marked as preempted, and then ends with an error.
        status = summary.get("status")
        is_preempted = status == "stopped" and bool(os.environ.get("WANDB_SWEEP_ID"))
        if is_preempted:
            self._run.mark_preempting()
        has_failed = status not in ("finished", "stopped")
        self._run.finish(exit_code=1 if is_preempted or has_failed else 0)
        if not self._is_online:
            self._wait_until_written(
                _WRITING_SECONDS_IF_FINISHED if status == "finished" else _WRITING_SECONDS_OTHERWISE
            )

    def _wait_until_written(self, seconds: float) -> None:
        """Wait for the segment to hold every row that was sent. The service closes it only after `finish` returns."""
        deadline = time.monotonic() + seconds
        while wandb_segments.last_batch_held(self._folder.path, self._run_id, mend=False).batch < self._held_batch:
            if time.monotonic() > deadline:
                raise ConnectionError("its service ended before it had written every row")
            time.sleep(_PAUSE_SECONDS)

    @contextlib.contextmanager
    def _surviving_failure(self, remedy: str = "going on without it") -> Iterator[None]:
        """Catch any error, and drop W&B's run. The first one draws a warning, which ends with `remedy`."""
        try:
            yield
        except Exception as error:
            self._run = None
            if not self._has_warned:
                log.warning(f"W&B failed ({type(error).__name__}: {error}); {remedy}.")
            self._has_warned = True


def _stored_run_id(folder: RunFolder) -> str:
    """Return W&B's id of the run. The first job chooses it and stores it, so that later jobs log to the same run."""
    if not folder.wandb_id.exists():
        run_id = os.environ.get("WANDB_RUN_ID")  # as a sweep's agent sets it
        has_logged_before = (folder.path / "wandb").exists()
        if not run_id or has_logged_before:
            run_id = secrets.token_hex(6)
        write_text(folder.wandb_id, run_id)
    return folder.wandb_id.read_text().strip()


def _wait_a_second_after(segment: Path) -> None:
    """Wait until a new segment would get another name. W&B names each by the second in which it starts."""
    seconds_left = segment.parent.stat().st_mtime + 1 - time.time()
    time.sleep(min(max(seconds_left, 0), 1))


def _shut_down_service() -> None:
    """Let go of W&B's service so that a new one starts, unless it also holds a run of the user's."""
    import wandb

    if wandb.run is None:
        with contextlib.suppress(Exception):
            wandb.teardown()


@contextlib.contextmanager
def _defaults_in_environment(defaults: Mapping[str, str]) -> Iterator[None]:
    """Set those of the environment variables that are unset, and remove them again on exit."""
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)
