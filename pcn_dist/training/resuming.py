"""Where a job picks its run up: at the start, at the newest checkpoint, or at one that the user chose."""

import json
import logging
import os
import shlex
from dataclasses import dataclass, fields
from typing import Any

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config import Config

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resume:
    """`pcn-dist resume`, which may change rates and steps."""

    checkpoint: str | None = None


def choose_checkpoint(folder: RunFolder, resume: Resume | None) -> tuple[Checkpoint | None, bool]:
    """The checkpoint, if there is one, and whether the run goes back from a later one."""
    newest = folder.checkpoints.newest()
    if resume is None:
        return newest, False
    if newest is None:
        raise InputError(f"{folder.path} has no checkpoint to go on from. Start it again with `pcn-dist train`.")
    assert newest is not None
    wanted = resume.checkpoint or ("healthy" if folder.read_summary().get("status") == "diverged" else "newest")
    job = os.environ.get("SLURM_JOB_ID")
    if os.environ.get("SLURM_RESTART_COUNT") and any(c.get("slurm_job_id") == job for c in newest.position.changes):
        wanted = "newest"  # a requeued job has gone back already
    chosen = newest if wanted == "newest" else folder.checkpoints.named(wanted)
    return chosen, chosen.position.batches < newest.position.batches


def changed_settings(checkpoint: Checkpoint, config: Config, resume: Resume | None) -> list[dict[str, Any]]:
    """The rates and steps that `pcn-dist resume` changes. Any other change that would alter the result is refused."""
    changes, current = [], config.as_dict()
    for section, values in current.items():
        for spec in fields(getattr(config, section)):
            # A key that an earlier release did not have ran at what is now its default.
            default = spec.default_factory() if callable(spec.default_factory) else spec.default
            before = _with_defaults(checkpoint.config.get(section, {}).get(spec.name, default), values[spec.name])
            if not spec.metadata["may_change"] and _shown(before) != _shown(values[spec.name]):
                change = {"key": f"{section}.{spec.name}", "from": before, "to": values[spec.name]}
                changes.append((change, spec.metadata["may_retune"]))
    refused = [change for change, may_retune in changes if resume is None or not may_retune]
    if refused:
        told = "; ".join(f"{c['key']} was {_shown(c['from'])} and is now {_shown(c['to'])}" for c in refused)
        advice = "Restore that, or choose another run.dir."
        if all(may_retune for _, may_retune in changes):
            overrides = " ".join(f"{change['key']}={change['to']}" for change in refused)
            advice += f" To go on with the change: pcn-dist resume {shlex.quote(str(config.run.dir))} {overrides}"
        raise InputError(f"Cannot resume the run in {config.run.dir}, since its result would change: {told}. {advice}")
    return [change for change, _ in changes]


def check_same_inputs(checkpoint: Checkpoint, config: Config, description: Description, layout: str | None) -> None:
    start = f"Cannot resume the run in {config.run.dir}, since its result would change:"
    if checkpoint.description.fingerprint != description.fingerprint:
        raise InputError(
            f"{start} data.source {config.data.source} does not hold the data that the run began with. "
            "Restore that, or choose another run.dir."
        )
    if checkpoint.layout != layout:
        raise InputError(f"{start} it began with another network.\n{checkpoint.layout}")


def note_changes(checkpoint: Checkpoint, changes: list[dict[str, Any]], went_back: bool) -> None:
    position = checkpoint.position
    if went_back and not changes:
        changes = [{"key": "checkpoint", "from": "newest", "to": position.batches}]
    job = {"slurm_job_id": os.environ["SLURM_JOB_ID"]} if "SLURM_JOB_ID" in os.environ else {}
    for change in changes:
        position.changes.append({"batch": position.batches} | change | job)
        log.info(f"{change['key']} changes from {change['from']} to {change['to']} after batch {position.batches}.")
    if changes:
        position.health.streak = 0


def _with_defaults(before: Any, now: Any) -> Any:
    """A graph's predictions have gained keys, which are unset by default."""
    if isinstance(before, dict) and isinstance(now, dict) and before.keys() <= now.keys():
        kept = [key for key in now if key in before or now[key] is not None]
        if list(before) == kept:
            return {key: _with_defaults(before.get(key), now[key]) for key in now}
    return before


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
