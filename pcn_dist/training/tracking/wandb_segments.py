"""Reads the files that Weights & Biases (W&B) keeps in a run's folder, to learn which batches it already holds.

Each job leaves one *segment*: a `.wandb` file in a folder of its own, which `wandb sync` can upload. A segment is a
log of protobuf records in LevelDB's format. After a header for the file, each record comes in one or more *fragments*,
none of which crosses the edge of a block.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_BLOCK_BYTES = 32768
_FILE_HEADER_BYTES = 7
_FRAGMENT_HEADER = struct.Struct("<IHB")  # checksum, length and type
# The types of fragment that end a record.
_WHOLE_RECORD = 1
_LAST_FRAGMENT = 4


class HeldBatch(NamedTuple):
    """The last batch that the segments hold."""

    batch: int = 0
    is_step: bool = True  # whether W&B's own step is the batch's number, as it is in all but old runs


def segments(folder: Path, run_id: str) -> list[Path]:
    """Return the segments of the W&B run with this id, oldest first."""
    paths = (folder / "wandb").glob(f"*run-*/run-{run_id}.wandb")
    # Their folders are named `run-TIME-ID` or `offline-run-TIME-ID`.
    return sorted(paths, key=lambda path: path.parent.name.partition("run-")[2])


def last_batch_held(folder: Path, run_id: str, *, mend: bool) -> HeldBatch:
    """Return the last batch that has a row in any segment.

    Args:
        folder: The run's folder.
        run_id: W&B's id of the run.
        mend: Whether to repair what a killed job left, as `wandb sync` needs. A segment that was cut short is trimmed
            to whole records, and one that never got as far as the record of its run is set aside.
    """
    from wandb.proto.wandb_internal_pb2 import Record  # type: ignore[attr-defined]

    held = HeldBatch()
    for path in segments(folder, run_id):
        intact_bytes = _FILE_HEADER_BYTES
        has_run_record = False
        for data, end in _records(path):
            record = Record.FromString(data)
            intact_bytes = end
            has_run_record |= record.HasField("run")
            row = {item.key or ".".join(item.nested_key): item.value_json for item in record.history.item}
            if "train/energy" not in row:  # not the row of a batch
                continue
            batch = json.loads(row["batch"])
            if batch > held.batch:
                held = HeldBatch(batch, is_step=row.get("_step") == row["batch"])
        if mend and not has_run_record:
            set_aside(path, "empty")
        elif mend and intact_bytes < path.stat().st_size:
            os.truncate(path, intact_bytes)
    return held


def set_aside(segment: Path, reason: str) -> None:
    """Rename an offline segment and its folder after `reason`, so that `wandb sync` passes them over."""
    folder = segment.parent
    if folder.name.startswith("offline-"):
        segment.rename(segment.with_suffix(f".{reason}"))
        folder.rename(folder.with_name(f"{reason}-{folder.name.removeprefix('offline-run-')}"))


def _records(path: Path) -> Iterator[tuple[bytes, int]]:
    """Yield each record with the offset at which it ends, up to the first that is incomplete or damaged."""
    record = b""
    with path.open("rb") as file:
        file.seek(_FILE_HEADER_BYTES)
        while True:
            left_in_block = _BLOCK_BYTES - file.tell() % _BLOCK_BYTES
            if left_in_block < _FRAGMENT_HEADER.size:  # padding
                file.seek(left_in_block, os.SEEK_CUR)
            header = file.read(_FRAGMENT_HEADER.size)
            if len(header) < _FRAGMENT_HEADER.size:
                return
            checksum, length, fragment_type = _FRAGMENT_HEADER.unpack(header)
            fragment = file.read(length)
            if zlib.crc32(bytes([fragment_type]) + fragment) != checksum:
                return
            record += fragment
            if fragment_type in (_WHOLE_RECORD, _LAST_FRAGMENT):
                yield record, file.tell()
                record = b""
