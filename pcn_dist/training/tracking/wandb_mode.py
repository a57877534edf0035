"""Whether W&B logs online. Its own settings and login decide, and we only check that the server answers."""

import logging
import os
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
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
    if problem := _problem_with(url, settings.insecure_disable_ssl):
        return Mode("offline", f"W&B at {url} {problem}", True)
    return Mode("online", f"logged in at {url}")


def certificates() -> dict[str, str]:
    """The variable that W&B's service needs, for a user who set only the one that its Python reads."""
    bundle = os.environ.get("REQUESTS_CA_BUNDLE", "")
    return {"SSL_CERT_FILE": bundle} if Path(bundle).is_file() and "SSL_CERT_FILE" not in os.environ else {}


def _problem_with(url: str, trusts_any: bool) -> str | None:
    """Asked first, because W&B itself would wait a long time for a network that is not there."""
    problems: list[str | None] = ["is out of reach"]

    def ask() -> None:
        try:
            context = ssl.create_default_context()  # reads SSL_CERT_FILE and SSL_CERT_DIR, as W&B's service does
            for bundle in certificates().values():
                context.load_verify_locations(bundle)
            if trusts_any:
                context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the service asks no more of a private authority
            request = urllib.request.Request(url, method="HEAD")
            urllib.request.urlopen(request, timeout=_PROBE_SECONDS, context=context).close()
        except urllib.error.HTTPError:
            pass  # an answer all the same
        except Exception as error:
            if isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError):
                problems.append("has a certificate that is not trusted here: name its authority's in SSL_CERT_FILE")
            return
        problems.append(None)

    ends_within(_PROBE_SECONDS, ask)  # a name lookup ignores the socket's timeout
    return problems[-1]


def ends_within(seconds: float, work: Callable[[], None]) -> bool:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(seconds)
    return not thread.is_alive()
