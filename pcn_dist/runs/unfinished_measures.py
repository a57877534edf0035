"""Remembers, from job to job, the measures of inference that a job began and never came back from.

Measuring needs more memory than training does, and a system that runs out kills the process. Without this record each
restart would die at the same place.
"""

import json
import logging
from pathlib import Path

from pcn_dist.files import write_text, writing

log = logging.getLogger(__name__)


class UnfinishedMeasures:
    """A file that lists the batch of each measure that has not ended. It exists only while there is one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._of_earlier_jobs: list[int] = json.loads(path.read_text()) if path.exists() else []
        self._has_warned = False

    def begin(self, batch: int, *, is_last: bool) -> bool:
        """Note that inference is measured after this batch, or return False if it had better not be.

        One death may have had any cause, so it takes two to give up the measures. After the last batch one is enough,
        since nothing else stands between the run and its end.
        """
        deaths_to_give_up = 1 if is_last else 2
        if len(self._of_earlier_jobs) < deaths_to_give_up:
            self._write([*self._of_earlier_jobs, batch])
            return True
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                f"An earlier job died while it measured inference after batch {self._of_earlier_jobs[-1]}, perhaps for "
                f"lack of memory, so this one leaves those measures out. A job that finds no {self._path} takes them."
            )
        return False

    def end(self, batch: int) -> None:
        """Note that the measure after this batch has ended. It was then not to blame for any earlier death."""
        self._of_earlier_jobs = [earlier for earlier in self._of_earlier_jobs if earlier != batch]
        self._write(self._of_earlier_jobs)

    def close(self, *, is_run_finished: bool) -> None:
        """Note that the job ends in order. A measure that a stop has cut short does not count."""
        self._write([] if is_run_finished else self._of_earlier_jobs)

    def _write(self, batches: list[int]) -> None:
        if batches:
            write_text(self._path, json.dumps(batches))
            return
        with writing(self._path):
            self._path.unlink(missing_ok=True)
