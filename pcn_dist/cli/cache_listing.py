"""`pcn-dist cache`: what the cache holds, and clearing it."""

import shutil
import time
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from pcn_dist.data import cache
from pcn_dist.files import writing


def show_cache(folder: Path, clear: bool, out: TextIO) -> None:
    """Only decoded data is cleared: downloads stay, and so does any other file in the folder."""
    entries = cache.entries(folder)
    for entry in entries:
        used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_used))
        print(f"{_size(entry.bytes):>9}  last used {used}  {entry.source}", file=out)
    total = f"{len(entries)} {'entry' if len(entries) == 1 else 'entries'} of {_size(sum(e.bytes for e in entries))}"
    if not clear:
        print(f"{folder} holds {total}. `pcn-dist cache --clear` removes them.", file=out)
        return
    with writing(folder):
        for entry in entries:
            shutil.rmtree(entry.folder)
        cache.remove_abandoned_scratch(folder)
    print(f"Removed {total} from {folder}.", file=out)


def _size(count: int) -> str:
    return tqdm.format_sizeof(count, "B")
