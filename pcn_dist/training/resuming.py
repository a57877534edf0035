"""Chooses the checkpoint that a job starts from, and checks that the run would go on as it began.

`pcn-dist train` on an existing run takes the newest checkpoint, and refuses any change that would alter the result.
`pcn-dist resume` may also go back to an earlier checkpoint, and may *retune* the run: change its rates and steps. Such
changes are recorded in the run.
"""

import json
import logging
import os
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config import Config

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resume:
    """Marks a job that `pcn-dist resume` started."""

    checkpoint: str | None = None  # what `--checkpoint` names, such as `best` or a batch's number


class StartingPoint(NamedTuple):
    """Where a job picks its run up."""

    checkpoint: Checkpoint | None  # None for a new run
    goes_back: bool  # whether the run has a later checkpoint


class Change(NamedTuple):
    """A setting whose value differs from the one in the checkpoint."""

    key: str
    before: Any
    now: Any
    may_retune: bool = True


def choose_checkpoint(folder: RunFolder, resume: Resume | None) -> StartingPoint:
    """Return the checkpoint to start from. `pcn-dist resume` takes a diverged run back to its last healthy one."""
    newest = folder.checkpoints.newest()
    if resume is None:
        return StartingPoint(newest, goes_back=False)
    if newest is None:
        raise InputError(f"{folder.path} has no checkpoint to go on from. Start it again with `pcn-dist train`.")

    if resume.checkpoint:
        name = resume.checkpoint
    elif folder.read_summary().get("status") == "diverged":
        name = "healthy"
    else:
        name = "newest"
    if name == "newest" or _has_resumed_before_requeue(newest):
        return StartingPoint(newest, goes_back=False)
    chosen = folder.checkpoints.named(name)
    return StartingPoint(chosen, goes_back=chosen.position.batches < newest.position.batches)


def changed_settings(checkpoint: Checkpoint, config: Config, resume: Resume | None) -> list[Change]:
    """Return the settings that this job retunes. Any other change that would alter the result is refused."""
    changes = changes_to_result(checkpoint.config, config)
    refused = [change for change in changes if resume is None or not change.may_retune]
    if not refused:
        return changes
    reasons = "; ".join(f"{key} was {_as_json(before)} and is now {_as_json(now)}" for key, before, now, _ in refused)
    advice = "Restore that, or choose another run.dir."
    if all(change.may_retune for change in changes):
        overrides = " ".join(f"{change.key}={change.now}" for change in refused)
        advice += f" To go on with the change: pcn-dist resume {shlex.quote(str(config.run.dir))} {overrides}"
    raise _cannot_resume(config, f"{reasons}. {advice}")


def changes_to_result(stored: Mapping[str, Any], config: Config) -> list[Change]:
    """Return the settings that differ from a run's stored ones, apart from those that any job may change."""
    changes = []
    for section, values in config.as_dict().items():
        stored_values = stored.get(section, {})
        for field in fields(getattr(config, section)):
            if field.metadata["may_change"]:
                continue
            # A key that an earlier release did not have ran at what is now its default.
            default = field.default_factory() if callable(field.default_factory) else field.default
            now = values[field.name]
            before = _with_new_keys_unset(stored_values.get(field.name, default), now)
            if _as_json(before) != _as_json(now):
                changes.append(Change(f"{section}.{field.name}", before, now, field.metadata["may_retune"]))
    return changes


def check_same_inputs(checkpoint: Checkpoint, config: Config, description: Description, layout: str | None) -> None:
    """Raise an `InputError` unless the data, and the `layout` of a caller's network, are those the run began with."""
    if checkpoint.description.fingerprint != description.fingerprint:
        raise _cannot_resume(
            config,
            f"data.source {config.data.source} does not hold the data that the run began with. "
            "Restore that, or choose another run.dir.",
        )
    if checkpoint.layout != layout:
        raise _cannot_resume(config, f"it began with another network.\n{checkpoint.layout}")


def note_changes(checkpoint: Checkpoint, changes: list[Change], *, went_back: bool) -> None:
    """Log the changes, and record them in the checkpoint's position. Going back alone counts as a change too."""
    position = checkpoint.position
    if went_back and not changes:
        changes = [Change("checkpoint", "newest", position.batches)]
    for change in changes:
        record = {"batch": position.batches, "key": change.key, "from": change.before, "to": change.now}
        if "SLURM_JOB_ID" in os.environ:
            record["slurm_job_id"] = os.environ["SLURM_JOB_ID"]
        position.changes.append(record)
        log.info(f"{change.key} changes from {change.before} to {change.now} after batch {position.batches}.")
    if changes:
        position.health.streak = 0  # earlier explosions do not count against the new settings


def _has_resumed_before_requeue(newest: Checkpoint) -> bool:
    """Whether Slurm has restarted this job after it made its changes. Going back again would lose its work."""
    if not os.environ.get("SLURM_RESTART_COUNT"):
        return False
    job_id = os.environ.get("SLURM_JOB_ID")
    return any(change.get("slurm_job_id") == job_id for change in newest.position.changes)


def _with_new_keys_unset(before: Any, now: Any) -> Any:
    """Return a stored value with the keys added that are new, and still unset, in its nested dicts.

    A graph's predictions have gained keys since earlier releases, and that alone is no change.
    """
    if not isinstance(before, dict) or not isinstance(now, dict):
        return before
    comparable_keys = [key for key in now if key in before or now[key] is not None]
    if list(before) != comparable_keys:
        return before
    return {key: _with_new_keys_unset(before.get(key), now[key]) for key in now}


def _cannot_resume(config: Config, reason: str) -> InputError:
    return InputError(f"Cannot resume the run in {config.run.dir}, since its result would change: {reason}")


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
