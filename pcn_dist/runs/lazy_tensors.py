"""Named tensors that are read one at a time, so that a checkpoint never has to be in memory as a whole."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor


class LazyTensors(Mapping[str, Tensor]):
    """A state dict that reads a tensor each time it is asked for, and keeps none.

    Args:
        outline: A tensor on the meta device for each name, which gives its shape and type.
        read: Returns the tensor of a name.
    """

    def __init__(self, outline: Mapping[str, Tensor], read: Callable[[str], Tensor]) -> None:
        self.outline = outline
        self._read = read

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.outline:
            raise KeyError(name)
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self.outline

    def __iter__(self) -> Iterator[str]:
        return iter(self.outline)

    def __len__(self) -> int:
        return len(self.outline)

    def only(self, is_wanted: Callable[[str], bool]) -> "LazyTensors":
        """Return the tensors whose names are wanted."""
        return LazyTensors({name: meta for name, meta in self.outline.items() if is_wanted(name)}, self._read)


def outline_of(tensors: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Return each tensor's shape and type as a tensor on the meta device, without reading any."""
    if isinstance(tensors, LazyTensors):
        return tensors.outline
    return {name: torch.empty(tensor.shape, dtype=tensor.dtype, device="meta") for name, tensor in tensors.items()}


def bytes_of(tensor: Tensor) -> Tensor:
    """Return a contiguous tensor's memory as a vector of bytes, which shares it."""
    if tensor.numel() == 0:
        return torch.empty(0, dtype=torch.uint8, device=tensor.device)
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)
