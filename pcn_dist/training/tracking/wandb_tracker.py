"""W&B, fed from a thread of its own. It never prompts, and no failure of it stops training.

`metrics.jsonl` is the record. A job first sends the rows that W&B lacks, and never one that it holds, so W&B ends with
each logged batch once, however the jobs before it ended.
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
from typing import Any

import PIL.Image

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics
from pcn_dist.training.experiment.config import WandbConfig
from pcn_dist.training.tracking import wandb_segments
from pcn_dist.training.tracking.wandb_mode import certificates, choose_mode, ends_within

_INIT_SECONDS, _CLOSING_SECONDS = 30, 10
_PAUSE_SECONDS = 0.25  # rows are sent in bursts, since each waking of the thread interrupts the training

log = logging.getLogger(__name__)


class Tracker:
    def __init__(self, config: WandbConfig, folder: RunFolder, run_config: dict[str, Any], last_batch: int) -> None:
        self._config, self._folder, self._run_config, self._last_batch = config, folder, run_config, last_batch
        self._run: Any = None
        self._held = 0  # the last batch that W&B has
        self._rows: queue.SimpleQueue[Mapping[str, Any]] = queue.SimpleQueue()
        self._is_ending = threading.Event()
        self._sender = threading.Thread(target=self._send_rows, daemon=True)
        mode = choose_mode(config.mode)
        self._mode, self._has_failed = mode.name, False
        if mode.is_problem:
            log.warning(f"{mode.reason}; logging offline.")
        if self._mode == "disabled":
            return
        if not folder.wandb_id.exists():
            is_first = not (folder.path / "wandb").exists()
            write_text(folder.wandb_id, (is_first and os.environ.get("WANDB_RUN_ID")) or secrets.token_hex(6))
        self._id = folder.wandb_id.read_text().strip()
        if self._mode == "online":
            with self._shielded("logging offline"):
                self._start()
        if self._run is None:
            self._mode, self._has_failed = "offline", False
            with self._shielded():
                self._start()
        self._has_started = self._run is not None
        if self._has_started:
            self._sender.start()

    def log(self, row: Mapping[str, Any]) -> None:
        if self._run is not None and row["batch"] < self._last_batch:  # the last one waits for the figures
            self._rows.put(row)

    def finish(self, summary: Mapping[str, Any], figures: Mapping[str, bytes], patience: float) -> None:
        if self._mode == "disabled" or not self._has_started:
            return
        if not ends_within(patience, lambda: self._close(summary, figures)):
            log.warning(f"W&B did not finish in {patience:g} s. The next job of this run sends what it lacks.")
        if self._mode == "offline":
            log.info(
                f"W&B logged offline. To upload: wandb sync {shlex.quote(str(self._folder.path))}/wandb/offline-run-*"
            )

    def _start(self) -> None:
        import wandb

        config, folder, is_online = self._config, self._folder, self._mode == "online"
        local = wandb_segments.last_batch_held(folder.path, self._id, mend=True)
        if earlier := wandb_segments.segments(folder.path, self._id):  # W&B names a segment by the second it starts in
            time.sleep(min(max(earlier[-1].parent.stat().st_mtime + 1 - time.time(), 0), 1))
        quiet = {} if is_online else {"WANDB_ERROR_REPORTING": "false"}  # it would wait for a network
        with _defaults_in_environment(quiet | certificates()):
            run = wandb.init(
                project=config.project or wandb.setup().settings.project or "pcn-dist",
                id=self._id,
                resume="allow",
                mode="online" if is_online else "offline",
                dir=folder.path,
                entity=config.entity,
                name=config.name or folder.path.resolve().name,
                group=config.group,
                tags=config.tags or None,
                config=self._run_config,
                allow_val_change=True,
                reinit="create_new",  # a notebook may have a run of its own
                settings=wandb.Settings(silent=True, console="off", init_timeout=_INIT_SECONDS, finish_timeout=60),
            )
        run.define_metric("batch")
        run.define_metric("*", step_metric="batch")
        self._run, self._held = run, local.batch
        if is_online:
            log.info(f"W&B: {run.url}")
            if local.is_step:  # the server knows best, and is sent all that it lacks
                self._held = max(run.step - 1, 0)
                for segment in earlier:
                    wandb_segments.set_aside(segment, "uploaded")

    def _send_rows(self) -> None:
        with self._shielded():
            self._send_from_record(self._last_batch - 1)
            while not self._is_ending.wait(_PAUSE_SECONDS):
                while not self._rows.empty() and not self._is_ending.is_set():
                    self._send(self._rows.get())

    def _send_from_record(self, last: int, figures: Mapping[str, Any] | None = None) -> None:
        for row in read_metrics(self._folder.metrics, after=self._held):
            if row["batch"] <= last:
                self._send(row | dict(figures or {}) if row["batch"] == last else row)

    def _send(self, row: Mapping[str, Any]) -> None:
        is_logged = row["batch"] % self._config.every == 0 or "test/count" in row or "validation/count" in row
        if is_logged and row["batch"] > self._held:
            self._run.log(dict(row), step=row["batch"], commit=True)
            self._held = row["batch"]

    def _close(self, summary: Mapping[str, Any], figures: Mapping[str, bytes]) -> None:
        self._is_ending.set()
        self._sender.join()
        if self._run is not None:
            with self._shielded("starting it again"):
                self._end_run(summary, figures)
        if self._run is None and summary.get("status"):  # Slurm's SIGTERM kills W&B's service too
            with self._shielded("the next job of this run sends what it lacks"):
                import wandb

                if wandb.run is None:  # or else the service also holds a run of the user's
                    with contextlib.suppress(Exception):
                        wandb.teardown()
                self._start()
                self._end_run(summary, figures)

    def _end_run(self, summary: Mapping[str, Any], figures: Mapping[str, bytes]) -> None:
        import wandb

        images = {f"figures/{name}": wandb.Image(PIL.Image.open(io.BytesIO(png))) for name, png in figures.items()}
        last, held = summary.get("batches", 0), self._held
        self._send_from_record(last, images)
        self._run.summary.update(dict(summary) | ({} if held < last == self._held else images))
        # A sweep hands a trial out again only if it is marked, and then ends with an error.
        is_preempted = summary.get("status") == "stopped" and bool(os.environ.get("WANDB_SWEEP_ID"))
        if is_preempted:
            self._run.mark_preempting()
        self._run.finish(exit_code=int(is_preempted or summary.get("status") not in ("finished", "stopped")))
        deadline = time.monotonic() + (_CLOSING_SECONDS if summary.get("status") == "finished" else 1)
        while self._mode == "offline" and self._last_written() < self._held:  # the service closes its file later
            if time.monotonic() > deadline:
                raise ConnectionError("its service ended before it had written every row")
            time.sleep(_PAUSE_SECONDS)

    def _last_written(self) -> int:
        return wandb_segments.last_batch_held(self._folder.path, self._id, False).batch

    @contextlib.contextmanager
    def _shielded(self, remedy: str = "going on without it") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._run = None
            if not self._has_failed:
                log.warning(f"W&B failed ({type(error).__name__}: {error}); {remedy}.")
            self._has_failed = True


@contextlib.contextmanager
def _defaults_in_environment(defaults: Mapping[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)
