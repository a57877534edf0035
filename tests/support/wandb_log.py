"""Reads offline W&B runs, which are LevelDB-style logs of protobuf records."""

import json
import struct
from pathlib import Path

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER = 32768, 7
_FULL, _LAST = 1, 4


def segments(folder):
    """One file for each job of the run, oldest first."""
    return sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))


def records(path, field):
    data, position, record = path.read_bytes(), _HEADER, b""
    while True:
        if (left := _BLOCK - position % _BLOCK) < _HEADER:
            position += left
        if position + _HEADER > len(data):
            return
        _, size, kind = struct.unpack_from("<IHB", data, position)
        position += _HEADER + size
        if position > len(data):  # cut short by a kill
            return
        record += data[position - size : position]
        if kind in (_FULL, _LAST):
            parsed, record = Record.FromString(record), b""
            if parsed.HasField(field):
                yield getattr(parsed, field)


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def rows(path):
    return [as_dict(entry.item) for entry in records(path, "history")]
