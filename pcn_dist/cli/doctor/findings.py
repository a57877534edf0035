"""One line of the doctor's answer."""

from typing import NamedTuple


class Finding(NamedTuple):
    check: str
    passed: bool
    text: str  # what was seen or, for a failure, also what to do

    def __str__(self) -> str:
        return f"{'ok  ' if self.passed else 'FAIL'}  {self.check:<10}  {self.text}"
