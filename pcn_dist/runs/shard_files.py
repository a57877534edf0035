"""The tensors of a checkpoint in format version 2, as `torch.distributed.checkpoint` stores them.

Under `learning.sync: fsdp` each rank holds a *shard* of every weight and moment, and writes those to a file of its own
in one folder. Any number of ranks can read them, and so can a lone process. torch's package is slow to import, so this
module is imported where it is needed.
"""

import hashlib
import pickle
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePath
from typing import Any

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import Tensor

from pcn_dist import torch_private
from pcn_dist.errors import InputError, RunError
from pcn_dist.files import sync_folder, writing
from pcn_dist.runs.lazy_tensors import LazyTensors

_METADATA_FILE = ".metadata"
_HASHING_THREADS = 4


def write_shards(folder: Path, tensors: Mapping[str, Tensor], group: dist.ProcessGroup) -> dict[str, str]:
    """Write each rank's shards into a new folder, and return the SHA-256 of its files, by name.

    Every rank of `group`, which must use gloo, calls this with tensors on the host. If any fails, all raise.
    """
    try:
        dcp.save(dict(tensors), storage_writer=_Writer(folder), process_group=group)
    except dcp.CheckpointException as error:
        raise RunError(f"Cannot write {folder}: {_first_cause(error)}. What was saved before is whole.") from error

    rank = dist.get_rank(group)
    own_checksums: dict[str, str] | RunError
    try:
        with writing(folder):
            own_files = list(folder.glob(f"__{rank}_*"))
            if rank == 0:
                own_files.append(folder / _METADATA_FILE)
            own_checksums = {path.name: _file_checksum(path) for path in own_files}
            sync_folder(folder)
    except RunError as error:
        own_checksums = error
    by_rank: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(by_rank, own_checksums, group=group)

    checksums: dict[str, str] = {}
    for outcome in by_rank:
        if isinstance(outcome, RunError):
            raise outcome
        checksums |= outcome
    return checksums


def first_damaged_file(folder: Path, checksums: Mapping[str, str]) -> str | None:
    """Return the name of a file that is missing or not as it was written, if there is one."""

    def is_whole(name: str) -> bool:
        try:
            return _file_checksum(folder / name) == checksums[name]
        except FileNotFoundError:
            return False

    with ThreadPoolExecutor(_HASHING_THREADS) as pool:
        verdicts = list(pool.map(is_whole, checksums))
    return next((name for name, verdict in zip(checksums, verdicts, strict=True) if not verdict), None)


def open_shards(folder: Path) -> LazyTensors:
    """Return the stored tensors. Each is put together from its shards, in this process, when it is asked for."""
    reader = _Reader(folder)
    outline = {}
    for name, stored in sorted(reader.read_metadata().state_dict_metadata.items()):
        assert isinstance(stored, dcp.TensorStorageMetadata)
        outline[name] = torch.empty(stored.size, dtype=stored.properties.dtype, device="meta")

    def read(name: str) -> Tensor:
        tensor = torch.empty_like(outline[name], device="cpu")
        _load(reader, {name: tensor})
        return tensor

    return LazyTensors(outline, read)


def read_own_shards(folder: Path, tensors: Mapping[str, Tensor]) -> None:
    """Fill this rank's shards of `tensors` in place, reading no more than those. It talks to no other rank."""
    _load(_Reader(folder), dict(tensors))


def _load(reader: "_Reader", tensors: dict[str, Tensor]) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):  # that it loads in a single process
            dcp.load(tensors, storage_reader=reader, no_dist=True)
    except dcp.CheckpointException as error:
        raise InputError(f"Cannot read {reader.path}: {_first_cause(error)}.") from error


class _Writer(dcp.FileSystemWriter):
    """Writes a file for each rank, and never touches a GPU, whose stream may be waiting for a rank that has stopped."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, sync_files=True, per_thread_copy_ahead=0)


class _Reader(dcp.FileSystemReader):
    """Reads the folder's metadata once. That is a pickle, so only the classes of metadata are let through."""

    _metadata: dcp.Metadata | None = None

    def read_metadata(self, *args: Any, **kwargs: Any) -> dcp.Metadata:
        if self._metadata is None:
            with Path(self.path, _METADATA_FILE).open("rb") as file:
                self._metadata = _MetadataUnpickler(file).load()
        return self._metadata


class _MetadataUnpickler(pickle.Unpickler):
    """Refuses every class that a checkpoint's metadata has no need of."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "pathlib" and name.endswith("Path"):
            # It is the path that the folder was written to, and is never used. This Python may lack its class.
            return PurePath
        is_dtype = module == "torch" and isinstance(vars(torch).get(name), torch.dtype)
        if is_dtype or f"{module}.{name}" in torch_private.CHECKPOINT_METADATA_NAMES:
            return super().find_class(module, name)
        raise InputError(f"The checkpoint's metadata holds a {module}.{name}, which is never unpickled.")


def _file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _first_cause(error: dcp.CheckpointException) -> str:
    """Return the error of the first rank that failed."""
    rank, (cause, _) = min(error.failures.items())
    return f"{getattr(cause, 'strerror', None) or cause} (rank {rank})"
