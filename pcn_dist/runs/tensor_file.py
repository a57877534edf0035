"""Reads and writes the files that hold checkpoints and models.

Each is a safetensors file with a header of JSON in its metadata. The header holds the format's version, a checksum of
itself, and the record: whatever the caller stores beside the tensors.

In version 1 the file holds the tensors too, and the header has a checksum of each. In version 2 they lie in a folder
beside it, as `shard_files` describes, and the header has that folder's name and a checksum of each file in it.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.files import durable
from pcn_dist.runs.lazy_tensors import LazyTensors, bytes_of, outline_of
from pcn_dist.runs.safetensors_stream import SafetensorsReader, file_head, order_in_file

# The versions that are written, and the newest of each kind of file that are read.
FORMAT_VERSION = 1
SHARDED_FORMAT_VERSION = 2
_NEWEST_WITH_TENSORS = FORMAT_VERSION
_NEWEST_WITH_SHARDS = SHARDED_FORMAT_VERSION
_HEADER_KEY = "pcn_dist"
_BLANK_CHECKSUM = "0" * 64


class Damaged(InputError):
    """A stored file is not as it was written."""


class Stored(NamedTuple):
    """What a file holds."""

    tensors: LazyTensors
    record: dict[str, Any]
    shards: Path | None = None  # the folder of the tensors, in version 2


def write_tensors(path: Path, tensors: Mapping[str, Tensor], record: dict[str, Any]) -> None:
    """Write tensors from any device, with a record that JSON can hold. It copies at most one tensor at a time."""
    outline = outline_of(tensors)
    checksums = dict.fromkeys(outline, _BLANK_CHECKSUM)
    header = {"format_version": FORMAT_VERSION, "record": record, "checksums": checksums}
    with durable(path) as file:
        file.write(file_head(outline, _metadata_with(header)))
        for name in order_in_file(outline):
            tensor = tensors[name].detach().cpu().contiguous()
            checksums[name] = _tensor_checksum(tensor)
            file.write(bytes_of(tensor).numpy().data)
        # The checksums are known only now. They are as long as the blanks were.
        file.seek(0)
        file.write(file_head(outline, _metadata_with(header)))


def write_index(path: Path, shards: Path, checksums: Mapping[str, str], record: dict[str, Any]) -> None:
    """Write the file of version 2 for a folder of shards beside it, given the checksums of that folder's files."""
    header = {"format_version": SHARDED_FORMAT_VERSION, "record": record, "shards": shards.name, "checksums": checksums}
    with durable(path) as file:
        file.write(file_head({}, _metadata_with(header)))


def open_tensors(path: Path, foreign_ok: bool = False) -> Stored:
    """Check every checksum of a file, and return its record, and its tensors to be read one at a time.

    Args:
        path: The file.
        foreign_ok: Whether to accept a safetensors file that has no header of ours, and so cannot be checked.

    Raises:
        Damaged: If the file is not as it was written.
        InputError: If it cannot be read, or comes from a later release.
    """
    try:
        file = SafetensorsReader(path)
        is_foreign = foreign_ok and _HEADER_KEY not in file.metadata
        header = {"record": _foreign_record(file.metadata)} if is_foreign else _verified_header(file.metadata)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise Damaged(f"{path} is damaged: its header cannot be read ({error}).") from error
    if header is None:
        raise Damaged(f"{path} is damaged: a checksum does not match.")
    if is_foreign:
        return Stored(file.tensors(), header["record"])

    if not _is_known_format(header):
        raise InputError(f"{path} is in a later format, of version {header['format_version']}. Upgrade pcn-dist.")
    if "shards" in header:
        return _open_sharded(path, header)
    tensors = file.tensors()
    if header["checksums"] != {name: _tensor_checksum(tensors[name]) for name in tensors}:
        raise Damaged(f"{path} is damaged: a checksum does not match.")
    return Stored(tensors, header["record"])


def read_tensors(path: Path, foreign_ok: bool = False) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return all of a file's tensors, and its record. It takes and raises what `open_tensors` does."""
    stored = open_tensors(path, foreign_ok)
    return dict(stored.tensors), stored.record


def read_record(path: Path) -> dict[str, Any] | None:
    """Return a file's record without reading its tensors, or None if the record is damaged or from a later release."""
    return _read_header(path).get("record")


def read_checksums(path: Path) -> dict[str, str]:
    """Return the checksums that a file states, by which equal tensors are told without reading them."""
    return _read_header(path).get("checksums", {})


def _read_header(path: Path) -> dict[str, Any]:
    """Return a file's header, or an empty one if that is missing, damaged or from a later release."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = _verified_header(file.metadata())
        return header if header is not None and _is_known_format(header) else {}
    except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
        return {}


def _is_known_format(header: Mapping[str, Any]) -> bool:
    newest_known = _NEWEST_WITH_SHARDS if "shards" in header else _NEWEST_WITH_TENSORS
    return header["format_version"] <= newest_known


def _open_sharded(path: Path, header: Mapping[str, Any]) -> Stored:
    from pcn_dist.runs.shard_files import first_damaged_file, open_shards  # slow to import

    folder = path.with_name(header["shards"])
    try:
        damaged = first_damaged_file(folder, header["checksums"])
        if damaged is not None:
            raise Damaged(f"{path} is damaged: {folder / damaged} is missing, or its checksum does not match.")
        return Stored(open_shards(folder), header["record"], folder)
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error}.") from error


def _metadata_with(header: dict[str, Any]) -> dict[str, str]:
    """Return the metadata of a file that has this header."""
    return {_HEADER_KEY: json.dumps(header | {"checksum": _json_checksum(header)})}


def _verified_header(metadata: Mapping[str, str]) -> dict[str, Any] | None:
    """Return the header in a file's metadata, or None if it does not match its own checksum."""
    header = json.loads(metadata[_HEADER_KEY])
    checksum = header.pop("checksum")
    return header if checksum == _json_checksum(header) else None


def _foreign_record(metadata: Mapping[str, str]) -> dict[str, Any]:
    """Return the record of a file with no header. Only one that `pcn-dist export` wrote has any."""
    if metadata.keys() != {"data", "config"}:
        return {}
    return {key: json.loads(text) for key, text in metadata.items()}


def _tensor_checksum(tensor: Tensor) -> str:
    """Return the SHA-256 of a contiguous tensor's dtype, shape and bytes."""
    digest = hashlib.sha256(f"{tensor.dtype} {list(tensor.shape)}".encode())
    digest.update(bytes_of(tensor).numpy().data)
    return digest.hexdigest()


def _json_checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
