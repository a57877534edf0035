"""Reads and writes the files that hold checkpoints and models.

Each is a safetensors file with a header of JSON in its metadata. The header holds the format's version, a checksum of
each tensor, a checksum of itself, and the record: whatever the caller stores beside the tensors.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.files import durable

FORMAT_VERSION = 1
_HEADER_KEY = "pcn_dist"


class Damaged(InputError):
    """A stored file is not as it was written."""


def write_tensors(path: Path, tensors: Mapping[str, Tensor], record: dict[str, Any]) -> None:
    """Write tensors from any device, with a record that JSON can hold."""
    tensors = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    header = {"format_version": FORMAT_VERSION, "record": record, "checksums": _tensor_checksums(tensors)}
    header["checksum"] = _json_checksum(header)
    metadata = {_HEADER_KEY: json.dumps(header)}
    with durable(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def read_tensors(path: Path, foreign_ok: bool = False) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return a file's tensors and its record, after checking every checksum.

    Args:
        path: The file.
        foreign_ok: Whether to accept a safetensors file that has no header of ours, and so cannot be checked.

    Raises:
        Damaged: If the file is not as it was written.
        InputError: If it cannot be read, or comes from a later release.
    """
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            # Copies, so that nothing stays mapped to a file that may be pruned.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if foreign_ok and _HEADER_KEY not in metadata:
            return tensors, _foreign_record(metadata)
        header = _verified_header(metadata)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise Damaged(f"{path} is damaged: its header cannot be read ({error}).") from error

    if header is not None and header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {header['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pcn-dist."
        )
    if header is None or header["checksums"] != _tensor_checksums(tensors):
        raise Damaged(f"{path} is damaged: a checksum does not match.")
    return tensors, header["record"]


def read_record(path: Path) -> dict[str, Any] | None:
    """Return a file's record without reading its tensors, or None if the record is damaged or from a later release."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = _verified_header(file.metadata())
        if header is None or header["format_version"] > FORMAT_VERSION:
            return None
    except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
        return None
    return header["record"]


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


def _tensor_checksums(tensors: Mapping[str, Tensor]) -> dict[str, str]:
    """Return the SHA-256 of each tensor's dtype, shape and bytes."""
    checksums = {}
    for name, tensor in tensors.items():
        digest = hashlib.sha256(f"{tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
        checksums[name] = digest.hexdigest()
    return checksums


def _json_checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
