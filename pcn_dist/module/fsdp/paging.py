"""Lets one process build a model that is larger than its memory, with the very values that it would otherwise have.

The weights lie in a temporary file that is mapped into memory, and each is dropped from memory after every operation
that touches it. So the model's own code initialises or loads them, and trial passes run, one weight at a time. On the
meta device neither would give any values.
"""

import contextlib
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.overrides import TorchFunctionMode

from pcn_dist import torch_private
from pcn_dist.errors import RunError

# The first so many bytes of weights stay in memory, so that a small model needs no file.
_BYTES_IN_MEMORY = 16 * 2**20


class _Pages(NamedTuple):
    """Where one weight lies."""

    mapping: mmap.mmap
    start: int
    length: int


class WeightFile:
    """A temporary file for weights, in the folder that TMPDIR names. It goes when the last of them does."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._bytes_seen = 0
        self._pages_at: dict[int, _Pages] = {}  # by the address of a weight's storage
        self._mapping: mmap.mmap | None = None  # the newest, which ends where the file does
        self._mapping_start = 0
        self._used = 0  # of the file
        self._length = 0

    @contextlib.contextmanager
    def paging(self) -> Iterator[None]:
        """Within this, each parameter that a module is given moves into the file, and none stays in memory."""
        with register_module_parameter_registration_hook(self._move_parameter), AfterEachCall(self._page_out):
            yield

    def _move_parameter(self, module: nn.Module, name: str, parameter: nn.Parameter) -> None:
        if type(parameter) is nn.Parameter and _has_host_memory(parameter) and self._pages_of(parameter) is None:
            parameter.data = self._stored(parameter.detach())

    def _page_out(self, function: Callable[..., Any], arguments: Sequence[Any], result: Any) -> Any:
        """Drop from memory the weights that a call has touched, and return its result."""
        for argument in arguments:
            pages = self._pages_of(argument)
            if pages is not None:
                pages.mapping.madvise(mmap.MADV_DONTNEED, pages.start, pages.length)
                if function is Tensor.clone and not result.requires_grad:  # as in a `deepcopy` of a block
                    result = self._stored(result)
        return result

    def _pages_of(self, value: Any) -> _Pages | None:
        if type(value) not in (Tensor, nn.Parameter) or not _has_host_memory(value):
            return None
        return self._pages_at.get(value.untyped_storage().data_ptr())

    def _stored(self, tensor: Tensor) -> Tensor:
        """Return a tensor of the same values that lies in the file."""
        self._bytes_seen += tensor.nbytes
        if self._bytes_seen <= _BYTES_IN_MEMORY or tensor.nbytes < mmap.PAGESIZE or not tensor.is_contiguous():
            return tensor
        try:
            pages = self._new_pages(tensor.nbytes)
            # Written, and not copied into the mapping, where a full disk would kill the process.
            self._file.seek(self._mapping_start + pages.start)
            self._file.write(tensor.view(-1).view(torch.uint8).numpy().data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot keep the model's weights in {tempfile.gettempdir()} while it is built: {error.strerror}. "
                "Set TMPDIR to a folder with room for them."
            ) from error
        stored = torch.frombuffer(pages.mapping, dtype=tensor.dtype, count=tensor.numel(), offset=pages.start)
        self._pages_at[stored.data_ptr()] = pages
        return stored.view(tensor.shape)

    def _new_pages(self, size: int) -> _Pages:
        """Return unused pages for so many bytes. Each mapping takes a file descriptor, so each doubles the file."""
        length = size + -size % mmap.ALLOCATIONGRANULARITY  # rounded up to a multiple of that
        if self._mapping is None or self._used + length > self._length:
            self._mapping_start = self._length
            self._used = self._length
            self._length += max(length, self._length)
            os.ftruncate(self._file.fileno(), self._length)
            self._mapping = mmap.mmap(self._file.fileno(), self._length - self._used, offset=self._used)
        pages = _Pages(self._mapping, self._used - self._mapping_start, length)
        self._used += length
        return pages


class AfterEachCall(TorchFunctionMode):
    """Within this, each torch call returns `callback(function, flattened_arguments, result)` in place of its result."""

    def __init__(self, callback: Callable[[Callable[..., Any], Sequence[Any], Any], Any]) -> None:
        super().__init__()
        self._callback = callback

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        return self._callback(function, torch_private.tree_flatten((args, kwargs))[0], result)


def _has_host_memory(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.layout == torch.strided and not tensor.is_nested
