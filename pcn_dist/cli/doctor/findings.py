"""The result of one of the doctor's checks."""

from typing import NamedTuple


class Finding(NamedTuple):
    """The result of one check, which prints as one line."""

    check: str  # its name
    passed: bool
    text: str  # what was seen and, for a failure, what to do

    def __str__(self) -> str:
        status = "ok" if self.passed else "FAIL"
        return f"{status:<4}  {self.check:<10}  {self.text}"
