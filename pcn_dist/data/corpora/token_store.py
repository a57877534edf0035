"""The files of tokens in a cache entry. Each holds one split's tokens as 32-bit numbers, and nothing else."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

DTYPE = "<i4"


def path_of(folder: Path, split: str) -> Path:
    """Return the file of a split's tokens. Where the source has no test split, `train` holds all of them."""
    return folder / ("tokens.bin" if split == "train" else f"{split}-tokens.bin")


def write_tokens(folder: Path, split: str, chunks: Iterable[np.ndarray], digest: Any) -> int:
    """Write a split's tokens, add them to the hash `digest`, and return how many there are."""
    if split != "train":
        digest.update(split.encode())
    count = 0
    with path_of(folder, split).open("wb") as file:
        for chunk in chunks:
            content = chunk.astype(DTYPE).tobytes()
            file.write(content)
            digest.update(content)
            count += chunk.size
    return count


def greatest_token(folder: Path) -> int:
    """Return the greatest token of all splits. The files are read and not mapped, which would count as memory."""
    greatest = 0
    for path in folder.glob("*tokens.bin"):
        with path.open("rb") as file:
            while len(tokens := np.fromfile(file, DTYPE, count=2**20)):
                greatest = max(greatest, int(tokens.max()))
    return greatest


def mapped_tokens(folder: Path, split: str) -> np.ndarray:
    """Return a split's tokens as a vector that is mapped into memory."""
    path = path_of(folder, split)
    if path.stat().st_size == 0:  # an empty file cannot be mapped
        return np.empty(0, DTYPE)
    return np.asarray(np.memmap(path, DTYPE, mode="r"))  # a plain view indexes faster
