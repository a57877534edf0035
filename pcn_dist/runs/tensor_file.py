"""The format of checkpoints and models: safetensors, with a JSON record, a format version and checksums."""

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
_KEY = "pcn_dist"


class Damaged(InputError):
    """A stored file is not as it was written."""


def write_tensors(path: Path, tensors: Mapping[str, Tensor], record: dict[str, Any]) -> None:
    tensors = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    body = {"format_version": FORMAT_VERSION, "record": record, "checksums": _checksums(tensors)}
    header = json.dumps(body | {"checksum": _checksum_of_json(body)})
    with durable(path) as file:
        file.write(safetensors.torch.save(tensors, {_KEY: header}))


def read_tensors(path: Path, foreign_ok: bool = False) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """`foreign_ok` admits a safetensors file from elsewhere, which has no record."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            # Copies, so that nothing stays mapped to a file that may be pruned.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if foreign_ok and _KEY not in metadata:
            is_export = metadata.keys() == {"data", "config"}
            return tensors, {key: json.loads(text) for key, text in metadata.items() if is_export}
        body = json.loads(metadata[_KEY])
        is_whole = body.pop("checksum") == _checksum_of_json(body)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise Damaged(f"{path} is damaged: its header cannot be read ({error}).") from error
    if is_whole and body["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {body['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pcn-dist."
        )
    if not is_whole or body["checksums"] != _checksums(tensors):
        raise Damaged(f"{path} is damaged: a checksum does not match.")
    return tensors, body["record"]


def read_record(path: Path) -> dict[str, Any] | None:
    """The record alone, if it is whole."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            body = json.loads(file.metadata()[_KEY])
        is_whole = body.pop("checksum") == _checksum_of_json(body) and body["format_version"] <= FORMAT_VERSION
    except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
        return None
    return body["record"] if is_whole else None


def _checksums(tensors: Mapping[str, Tensor]) -> dict[str, str]:
    checksums = {}
    for name, tensor in tensors.items():
        digest = hashlib.sha256(f"{tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
        checksums[name] = digest.hexdigest()
    return checksums


def _checksum_of_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
