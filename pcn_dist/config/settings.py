"""The base class of every config section: a frozen dataclass whose fields carry their own help and bounds."""

import math
import operator
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar

from pcn_dist.errors import InputError

# The default of a setting that has none.
REQUIRED = MISSING

# Each kind of bound, as messages and the config reference word it, and the comparison that a value must pass.
_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "at least": operator.ge,
    "above": operator.gt,
    "at most": operator.le,
    "below": operator.lt,
}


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
    """Declare a field of a `Settings` class, which becomes a config key.

    Args:
        default: The value, a function that makes it, or `REQUIRED`.
        help: The key's description in the config reference.
        at_least: An inclusive lower bound. Bounds hold for each number in a list or a dict.
        above: An exclusive lower bound.
        at_most: An inclusive upper bound.
        below: An exclusive upper bound.
        path: Whether `~` and `$NAME` are expanded in the value.
        may_change: Whether the value may differ when a run goes on from a checkpoint, by whichever command.
        may_retune: Whether `pcn-dist resume` may alter the value, though that alters the result. It records the change.
    """
    bounds = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    metadata = {
        "help": help,
        "bounds": {relation: bound for relation, bound in bounds.items() if bound is not None},
        "path": path,
        "may_change": may_change,
        "may_retune": may_retune,
    }
    if callable(default):  # a list or a dict, which must not keep the compiler from hashing its section
        return field(default_factory=default, hash=False, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A section of the config. On creation it checks each field's bounds, and then calls `check`."""

    section: ClassVar[str]  # its name in the config, for messages

    def __post_init__(self) -> None:
        for spec in fields(self):
            for relation, bound in spec.metadata.get("bounds", {}).items():
                self._check_bound(spec.name, relation, bound)
        self.check()

    def check(self) -> None:
        """Raise an `InputError` for a combination of values that makes no sense. Subclasses override this."""

    def _check_bound(self, name: str, relation: str, bound: float) -> None:
        holds = _COMPARISONS[relation]
        for number in _numbers_in(getattr(self, name)):
            if abs(number) == math.inf or not holds(number, bound):
                raise InputError(f"{self.section}.{name} must be {relation} {bound}, not {number}.")


def _numbers_in(value: Any) -> list[float]:
    """Return every number in a value, however deeply it is nested."""
    if value is None or isinstance(value, str):
        return []
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [number for item in value for number in _numbers_in(item)]
    return [value]
