"""Whether a run can go on from its checkpoint under this config."""

import json
from dataclasses import fields
from typing import Any

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.experiment.config import Config
from pcn_dist.runs.checkpoints import Checkpoint


def check_resumable(checkpoint: Checkpoint, config: Config, description: Description) -> None:
    changes, current = [], config.as_dict()
    for section, values in current.items():
        for spec in fields(getattr(config, section)):
            # A key that an earlier release did not have ran at what is now its default.
            default = spec.default_factory() if callable(spec.default_factory) else spec.default
            before = checkpoint.config.get(section, {}).get(spec.name, default)
            if not spec.metadata["may_change"] and _shown(before) != _shown(values[spec.name]):
                changes.append(f"{section}.{spec.name} was {_shown(before)} and is now {_shown(values[spec.name])}")
    if not changes and checkpoint.description.fingerprint != description.fingerprint:
        changes.append(f"data.source {config.data.source} does not hold the data that the run began with")
    if changes:
        raise InputError(
            f"Cannot resume the run in {config.run.dir}, since its result would change: {'; '.join(changes)}. "
            "Restore that, or choose another run.dir."
        )


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
