"""Whether W&B logs online. Its own settings and login decide, and we only check that the server answers."""

import contextlib
import logging
import os
import threading
import urllib.error
import urllib.request
from collections.abc import Callable
from typing import NamedTuple

_PROBE_SECONDS = 3

log = logging.getLogger(__name__)


class Mode(NamedTuple):
    name: str  # online, offline or disabled
    reason: str
    is_problem: bool = False  # the user meant to be online


def choose_mode(asked: str) -> Mode:
    if asked in ("offline", "disabled"):
        return Mode(asked, "wandb.mode says so")
    if asked == "auto" and os.environ.get("WANDB_MODE") == "disabled":  # without the seconds that importing W&B takes
        return Mode("disabled", "WANDB_MODE says so")
    try:
        return _from_wandb(asked)
    except Exception as error:
        return Mode("offline", f"W&B cannot read its settings ({type(error).__name__}: {error})", True)


def _from_wandb(asked: str) -> Mode:
    from wandb.sdk import wandb_setup
    from wandb.sdk.lib import wbauth

    # Unlike wandb.Settings(), these include the settings files. Unlike wandb.setup(), this starts no service.
    settings = wandb_setup.singleton().settings
    if asked == "auto" and settings.mode in ("offline", "dryrun", "disabled"):
        return Mode(settings.mode.replace("dryrun", "offline"), "WANDB_MODE or W&B's settings say so")
    url = settings.base_url
    has_login = settings.api_key or settings.identity_token_file or wbauth.session_credentials(host=url)
    if not (has_login or wbauth.read_netrc_auth(host=url)):
        return Mode("offline", "W&B is not logged in (see `wandb login`)", asked == "online")
    if not _answers(url):
        return Mode("offline", f"W&B at {url} is out of reach", True)
    return Mode("online", f"logged in at {url}")


def _answers(url: str) -> bool:
    """Asked first, because W&B itself would wait a long time for a network that is not there."""
    answered = threading.Event()

    def ask() -> None:
        with contextlib.suppress(Exception):
            with contextlib.suppress(urllib.error.HTTPError):
                urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), timeout=_PROBE_SECONDS).close()
            answered.set()

    ends_within(_PROBE_SECONDS, ask)  # a name lookup ignores the socket's timeout
    return answered.is_set()


def ends_within(seconds: float, work: Callable[[], None]) -> bool:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(seconds)
    return not thread.is_alive()
