"""W&B, through Accelerate's tracker. It never prompts, and no failure of it stops training."""

import contextlib
import io
import logging
import netrc
import os
import secrets
import shlex
import threading
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import PIL.Image

from pcn_dist.experiment.config import WandbConfig
from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder

_PROBE_SECONDS = 3
_INIT_SECONDS = 30

log = logging.getLogger(__name__)


class Tracker:
    def __init__(self, config: WandbConfig, folder: RunFolder, run_config: dict[str, Any]) -> None:
        self._tracker: Any = None
        self._folder = folder
        self._mode = _choose_mode(config.mode)
        if self._mode == "disabled":
            return
        if not folder.wandb_id.exists():
            write_text(folder.wandb_id, os.environ.get("WANDB_RUN_ID") or secrets.token_hex(6))
        if self._mode == "online":
            with self._shielded("logging offline"):
                self._start(config, run_config)
        if self._tracker is None:
            self._mode = "offline"
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # it would wait for a network
            with self._shielded():
                self._start(config, run_config)

    def log(self, row: Mapping[str, Any]) -> None:
        if self._tracker is not None:
            with self._shielded():
                self._tracker.log(dict(row))

    def log_figures(self, figures: Mapping[str, bytes], batch: int) -> None:
        if self._tracker is not None:
            with self._shielded():
                import wandb

                images = {
                    f"figures/{name}": wandb.Image(PIL.Image.open(io.BytesIO(png))) for name, png in figures.items()
                }
                self._tracker.log(images | {"batch": batch})

    def finish(self, summary: Mapping[str, Any], patience: float) -> None:
        tracker, self._tracker = self._tracker, None

        def close() -> None:
            with self._shielded("leaving its run open"):
                tracker.run.summary.update(dict(summary))
                tracker.run.finish(exit_code=int(summary.get("status") not in ("finished", "stopped")))

        if tracker is not None and not _ends_within(patience, close):
            log.warning(f"W&B did not finish in {patience:g} s. Its files are in {self._folder.path / 'wandb'}.")
        if self._mode == "offline" and (self._folder.path / "wandb").is_dir():
            log.info(
                f"W&B logged offline. To upload: wandb sync {shlex.quote(str(self._folder.path))}/wandb/offline-run-*"
            )

    def _start(self, config: WandbConfig, run_config: dict[str, Any]) -> None:
        import wandb
        from accelerate.tracking import WandBTracker

        tracker = WandBTracker(
            config.project or os.environ.get("WANDB_PROJECT") or "pcn-dist",
            id=self._folder.wandb_id.read_text().strip(),
            resume="allow" if self._mode == "online" else None,
            mode=self._mode,
            dir=self._folder.path,
            entity=config.entity,
            name=config.name or self._folder.path.resolve().name,
            group=config.group,
            tags=config.tags or None,
            config=run_config,
            allow_val_change=True,
            settings=wandb.Settings(silent=True, console="off", init_timeout=_INIT_SECONDS, finish_timeout=60),
        )
        tracker.start()
        # W&B's own step starts again in each offline segment, so charts use ours.
        tracker.run.define_metric("batch")
        tracker.run.define_metric("*", step_metric="batch")
        self._tracker = tracker
        if self._mode == "online":
            log.info(f"W&B: {tracker.run.url}")

    @contextlib.contextmanager
    def _shielded(self, remedy: str = "going on without it") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._tracker = None
            log.warning(f"W&B failed ({type(error).__name__}: {error}); {remedy}.")


def _choose_mode(mode: str) -> str:
    if mode == "auto" and os.environ.get("WANDB_MODE") in ("online", "offline", "disabled"):
        mode = os.environ["WANDB_MODE"]
    if mode in ("offline", "disabled"):
        return mode
    import wandb

    url = os.environ.get("WANDB_BASE_URL") or wandb.Settings().base_url
    if not _is_logged_in(url):
        if mode == "online":
            log.warning("W&B is not logged in (see `wandb login`); logging offline.")
        return "offline"
    if not _answers(url):
        log.warning(f"W&B at {url} is out of reach; logging offline.")
        return "offline"
    return "online"


def _is_logged_in(url: str) -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        logins = netrc.netrc(os.environ.get("NETRC") or Path.home() / ".netrc")
    except (OSError, netrc.NetrcParseError):
        return False
    return urllib.parse.urlsplit(url).netloc in logins.hosts


def _answers(url: str) -> bool:
    """Asked first, because W&B itself would wait a long time for a network that is not there."""
    answered = threading.Event()

    def ask() -> None:
        with contextlib.suppress(Exception):
            with contextlib.suppress(urllib.error.HTTPError):
                urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), timeout=_PROBE_SECONDS).close()
            answered.set()

    _ends_within(_PROBE_SECONDS, ask)  # a name lookup ignores the socket's timeout
    return answered.is_set()


def _ends_within(seconds: float, work: Callable[[], None]) -> bool:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(seconds)
    return not thread.is_alive()
