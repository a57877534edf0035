"""Tells from their names which files are the *shards* of one split, and whether any shard is missing.

A *series* is some names that differ only in a counter, as `0_train` and `1_train` do, or `train_aa` and `train_ab`.
The counter begins at 0, 1 or `aa`, and has few gaps. So `wikitext-2` and `wikitext-103` are no series.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from pcn_dist.data.formats import names
from pcn_dist.data.source_data import Reading, some_of

SHARD_NUMBER = re.compile(r"[-_.]?(\d+-of-\d+.*|\d+)$")  # as in train-00000-of-00002
SHARD_WORD = re.compile(r"chunk|shard|part", re.IGNORECASE)

_NUMBER_OF_TOTAL = re.compile(r"(?P<number>\d{1,9})[-_]of[-_](?P<total>\d{1,9})", re.IGNORECASE)
_COUNTER = re.compile(r"(?<!\d)\d{1,9}(?!\d)|(?<=[-_.])[a-z]{1,3}(?=$|\.)")
_WORD_AT_END = re.compile(r"([a-z]*)[-_. =]?$")
# These number alternatives, and not pieces. Joining the folds of a cross-validation would train on the test data.
_WORDS_OF_ALTERNATIVES = ("fold", "cv", "split", "v", "version", "seed", "run")


def with_series_joined(paths_by_name: Mapping[str, list[Path]], reading: Reading) -> dict[str, list[Path]]:
    """Return the groups of files, with each series of names that tell a split as one group."""
    joined = dict(paths_by_name)
    while series := next(_series_among(name for name in joined if names.split_of(name)), None):
        members = list(series.values())
        reading.note(f"These are read as the shards of one split: {some_of(members, most=3)}.")
        paths = [path for name in members for path in joined.pop(name)]
        joined[members[0]] = paths
    return joined


def warn_of_missing_shards(paths: Sequence[Path], folder: Path, reading: Reading) -> None:
    """Warn if the names of these files below `folder` tell of others that are not there.

    It is no error, since people also fetch a few shards of a large corpus on purpose.
    """
    numbers_by_total: dict[str, dict[int, set[int]]] = {}  # by what the names begin with
    without_total = []
    for path in paths:
        name = str(path.relative_to(folder))
        if match := _NUMBER_OF_TOTAL.search(name):
            of_this_start = numbers_by_total.setdefault(name[: match.start()], {})
            of_this_start.setdefault(int(match["total"]), set()).add(int(match["number"]))
        else:
            without_total.append(name)

    for start, sets in numbers_by_total.items():
        if len(sets) > 1:
            reading.warn(
                f"{folder} has shards {start}* of sets of {some_of(sorted(sets))}. If those are two versions of the "
                "same data, it is read twice. Remove one."
            )
        for total, numbers in sets.items():
            if len(numbers) < total:
                reading.warn(
                    f"{folder} has only {len(numbers):,} of the {total:,} shards {start}*, and the others are "
                    "missing. Did the download break off?"
                )
    for series in _series_among(without_total):
        gaps = [name for number, name in series.items() if number + 1 not in series and number != max(series)]
        if gaps:
            reading.warn(f"{folder} lacks the shard that follows {some_of(gaps, most=3)}. Did the download break off?")


def _series_among(all_names: Iterable[str]) -> Iterator[dict[int, str]]:
    """Yield each series, as its names by their rising counters."""
    by_rest_of_name: dict[tuple[str, str, bool], dict[int, str]] = {}
    for name in all_names:
        for match in _COUNTER.finditer(name):
            before = name[: match.start()]
            after = name[match.end() :]
            if _may_count_shards(before, after):
                by_rest_of_name.setdefault((before, after, match[0].isdigit()), {})[_value_of(match[0])] = name
    for series in by_rest_of_name.values():
        if len(series) > 1 and min(series) <= 1 and max(series) <= 2 * len(series):
            yield dict(sorted(series.items()))


def _may_count_shards(before: str, after: str) -> bool:
    """Whether a counter between these two parts of a name may number shards. In a folder's name it must say so."""
    word_before = _WORD_AT_END.findall(before.lower())[0]
    if "/" in after:
        return bool(SHARD_WORD.fullmatch(word_before))
    return word_before not in _WORDS_OF_ALTERNATIVES


def _value_of(counter: str) -> int:
    """Return a counter as a number. Letters count as the command `split` has them: `aa` is 0, and `ba` is 26."""
    if counter.isdigit():
        return int(counter)
    return sum((ord(letter) - ord("a")) * 26**place for place, letter in enumerate(reversed(counter)))
