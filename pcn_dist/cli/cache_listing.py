"""`pcn-dist cache`: lists or clears the cache, in which each data set is kept once it has been decoded."""

import shutil
import time
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from pcn_dist.data import cache
from pcn_dist.files import writing


def show_cache(folder: Path, out: TextIO, *, clear: bool) -> None:
    """Print the entries of the cache in `folder`, and remove them if `clear`.

    Only decoded data is removed. Downloads stay, and so does any other file in the folder.
    """
    entries = cache.entries(folder)
    for entry in entries:
        last_used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_used))
        print(f"{_format_bytes(entry.bytes):>9}  last used {last_used}  {entry.source}", file=out)

    noun = "entry" if len(entries) == 1 else "entries"
    total = f"{len(entries)} {noun} of {_format_bytes(sum(entry.bytes for entry in entries))}"
    if not clear:
        print(f"{folder} holds {total}. `pcn-dist cache --clear` removes them.", file=out)
        return
    with writing(folder):
        for entry in entries:
            shutil.rmtree(entry.folder)
        cache.remove_abandoned_scratch(folder)
    print(f"Removed {total} from {folder}.", file=out)


def _format_bytes(count: int) -> str:
    return tqdm.format_sizeof(count, "B")
