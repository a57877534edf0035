"""Decides whether Weights & Biases (W&B) logs online, offline or not at all.

W&B's own settings and login decide, and we only add a check that the server answers. W&B's *service* is the background
process that does its uploading.
"""

import os
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

_SERVER_TIMEOUT_SECONDS = 3
_OUT_OF_REACH = "is out of reach"


class Mode(NamedTuple):
    """How W&B will log, and why."""

    name: str  # online, offline or disabled
    reason: str
    is_problem: bool = False  # it is offline, though the user meant it to be online


def choose_mode(asked: str) -> Mode:
    """Return the mode to log in, given the value of `wandb.mode`."""
    if asked in ("offline", "disabled"):
        return Mode(asked, "wandb.mode says so")
    if asked == "auto" and os.environ.get("WANDB_MODE") == "disabled":  # spares the seconds that importing W&B takes
        return Mode("disabled", "WANDB_MODE says so")
    try:
        return _mode_from_wandb_settings(asked)
    except Exception as error:
        return Mode("offline", f"W&B cannot read its settings ({type(error).__name__}: {error})", is_problem=True)


def certificate_variables() -> dict[str, str]:
    """Return `SSL_CERT_FILE`, which W&B's service reads, for a user who has set only the variable that Python reads."""
    bundle = os.environ.get("REQUESTS_CA_BUNDLE", "")
    if Path(bundle).is_file() and "SSL_CERT_FILE" not in os.environ:
        return {"SSL_CERT_FILE": bundle}
    return {}


def ends_within(seconds: float, work: Callable[[], None]) -> bool:
    """Run `work` in a thread, and return whether it ended in time. If it did not, it is left running."""
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(seconds)
    return not thread.is_alive()


def _mode_from_wandb_settings(asked: str) -> Mode:
    from wandb.sdk import wandb_setup
    from wandb.sdk.lib import wbauth

    # Unlike wandb.Settings(), these include the settings files. Unlike wandb.setup(), this starts no service.
    settings = wandb_setup.singleton().settings
    if asked == "auto" and settings.mode in ("offline", "dryrun", "disabled"):
        name = "disabled" if settings.mode == "disabled" else "offline"
        return Mode(name, "WANDB_MODE or W&B's settings say so")

    url = settings.base_url
    login = (
        settings.api_key
        or settings.identity_token_file
        or wbauth.session_credentials(host=url)
        or wbauth.read_netrc_auth(host=url)
    )
    if not login:
        return Mode("offline", "W&B is not logged in (see `wandb login`)", is_problem=asked == "online")
    problem = _problem_with_server(url, verify=not settings.insecure_disable_ssl)
    if problem:
        return Mode("offline", f"W&B at {url} {problem}", is_problem=True)
    return Mode("online", f"logged in at {url}")


def _problem_with_server(url: str, *, verify: bool) -> str | None:
    """Return what is wrong with the server, or None if it answers in time.

    We ask first, because W&B itself would wait a long time for a network that is not there.
    """
    problem: str | None = _OUT_OF_REACH

    def ask() -> None:
        nonlocal problem
        problem = _ask_server(url, verify=verify)

    ends_within(_SERVER_TIMEOUT_SECONDS, ask)  # in a thread, since a name lookup ignores the socket's timeout
    return problem


def _ask_server(url: str, *, verify: bool) -> str | None:
    try:
        context = _ssl_context(verify=verify)
        request = urllib.request.Request(url, method="HEAD")
        urllib.request.urlopen(request, timeout=_SERVER_TIMEOUT_SECONDS, context=context).close()
    except urllib.error.HTTPError:
        pass  # an answer all the same
    except Exception as error:
        if isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError):
            return "has a certificate that is not trusted here: name its authority's in SSL_CERT_FILE"
        return _OUT_OF_REACH
    return None


def _ssl_context(*, verify: bool) -> ssl.SSLContext:
    """Return a context that trusts the certificates that W&B's service would."""
    context = ssl.create_default_context()  # reads SSL_CERT_FILE and SSL_CERT_DIR, as the service does
    for bundle in certificate_variables().values():
        context.load_verify_locations(bundle)
    if not verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the service asks no more of a private authority
    return context
