"""What W&B's own files hold of a run. Each job leaves a segment: a LevelDB-style log of protobuf records."""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_BLOCK, _HEADER = 32768, 7
_FULL, _LAST = 1, 4


class Held(NamedTuple):
    batch: int = 0
    is_step: bool = True  # whether W&B's own step is the batch's number, as it is in all but old runs


def segments(folder: Path, run_id: str) -> list[Path]:
    """Oldest first."""
    return sorted(
        (folder / "wandb").glob(f"*run-*/run-{run_id}.wandb"), key=lambda path: path.parent.name.partition("run-")[2]
    )


def last_batch_held(folder: Path, run_id: str, mend: bool) -> Held:
    """With `mend`, a segment that a kill cut short is trimmed to whole records, which `wandb sync` needs."""
    from wandb.proto.wandb_internal_pb2 import Record  # type: ignore[attr-defined]

    held = Held()
    for path in segments(folder, run_id):
        whole, has_run = _HEADER, False
        for data, end in _records(path):
            record, whole = Record.FromString(data), end
            has_run |= record.HasField("run")
            row = {item.key or ".".join(item.nested_key): item.value_json for item in record.history.item}
            if "train/energy" in row and (batch := json.loads(row["batch"])) > held.batch:
                held = Held(batch, row.get("_step") == row["batch"])
        if mend and not has_run:
            set_aside(path, "empty")
        elif mend and whole < path.stat().st_size:
            os.truncate(path, whole)
    return held


def set_aside(segment: Path, reason: str) -> None:
    """Out of the way of `wandb sync`."""
    folder = segment.parent
    if folder.name.startswith("offline-"):
        segment.rename(segment.with_suffix(f".{reason}"))
        folder.rename(folder.with_name(f"{reason}-{folder.name.removeprefix('offline-run-')}"))


def _records(path: Path) -> Iterator[tuple[bytes, int]]:
    """Each whole record, and where it ends."""
    record = b""
    with path.open("rb") as file:
        file.seek(_HEADER)
        while True:
            if (left := _BLOCK - file.tell() % _BLOCK) < _HEADER:
                file.seek(left, os.SEEK_CUR)
            if len(header := file.read(_HEADER)) < _HEADER:
                return
            checksum, size, kind = struct.unpack("<IHB", header)
            part = file.read(size)
            if zlib.crc32(bytes([kind]) + part) != checksum:
                return
            record += part
            if kind in (_FULL, _LAST):
                yield record, file.tell()
                record = b""
