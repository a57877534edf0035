"""The base of every config section: frozen fields that carry their own help and bounds."""

import math
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar

from pcn_dist.errors import InputError


def setting(
    default: Any,
    help: str,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    path: bool = False,
    may_change: bool = False,
    may_retune: bool = False,
) -> Any:
    """A config field. `path` expands `~` and `$NAME`; `may_change` lets any resumed run alter it.

    `may_retune` lets `pcn-dist resume` alter it, which records the change.
    """
    bounds = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    metadata = {
        "help": help,
        "bounds": {words: bound for words, bound in bounds.items() if bound is not None},
        "path": path,
        "may_change": may_change,
        "may_retune": may_retune,
    }
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


REQUIRED = MISSING

_HOLDS: dict[str, Callable[[float, float], bool]] = {
    "at least": lambda value, bound: value >= bound,
    "above": lambda value, bound: value > bound,
    "at most": lambda value, bound: value <= bound,
    "below": lambda value, bound: value < bound,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks its bounds on creation, and then the rules in `check`."""

    section: ClassVar[str]

    def __post_init__(self) -> None:
        for spec in fields(self):
            for words, bound in spec.metadata.get("bounds", {}).items():
                for number in _numbers(getattr(self, spec.name)):
                    if abs(number) == math.inf or not _HOLDS[words](number, bound):
                        raise InputError(f"{self.section}.{spec.name} must be {words} {bound}, not {number}.")
        self.check()

    def check(self) -> None:
        """Refuse combinations of values that make no sense."""


def _numbers(value: Any) -> list[float]:
    if isinstance(value, dict):
        value = tuple(value.values())
    if isinstance(value, tuple | list):
        return [number for item in value for number in _numbers(item)]
    return [] if value is None or isinstance(value, str) else [value]
