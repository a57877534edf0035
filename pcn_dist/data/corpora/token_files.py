"""Reads files of ready-made tokens, as nanoGPT's `prepare.py` writes them: 16-bit numbers, and nothing else.

Such a file does not say which tokenizer made it. For characters, nanoGPT keeps the alphabet in a `meta.pkl` beside it.
"""

import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from pcn_dist.data.source_data import Reading, chunks
from pcn_dist.data.tokenizers import Tokenizer
from pcn_dist.errors import InputError
from pcn_dist.progress import Progress

_ALPHABET_FILE = "meta.pkl"
# llm.c and modded-nanogpt put a header before the tokens, which begins with one of these numbers.
_DTYPE_BY_MAGIC = {20240520: "<u2", 20240801: "<u4"}
_HEADER_BYTES = 1024
_INSPECTED_NUMBERS = 4096
_LEAST_INSPECTED_NUMBERS = 64
_MOST_HIGH_HALF = 3  # of a 32-bit token, with up to 262,144 kinds of token


class _PlainUnpickler(pickle.Unpickler):
    """Loads only dicts, lists, numbers and text, so that a file can run no code."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it holds a {module}.{name}")


def stored_alphabet(folder: Path, reading: Reading) -> list[str] | None:
    """Return the characters that a folder's tokens stand for, or None if they are those of `data.tokenizer`."""
    path = folder / _ALPHABET_FILE
    tokenizer = reading.config.tokenizer
    if not path.exists():
        if tokenizer == "characters":
            raise InputError(
                f"{reading.config.source} holds tokens, and no {_ALPHABET_FILE} says what they stand for. Name the "
                "tokenizer that made them in data.tokenizer. nanoGPT uses openai-community/gpt2."
            )
        return None
    try:
        with path.open("rb") as file:
            by_token = _PlainUnpickler(file).load()["itos"]
        alphabet = [by_token[token] for token in range(len(by_token))]
        if not alphabet or not all(isinstance(name, str) and len(name) == 1 for name in alphabet):
            raise ValueError("its tokens are not single characters")
    except Exception as error:  # unpickling may raise anything
        if tokenizer != "characters":
            return None
        raise InputError(
            f"{path} has no alphabet under the key itos, as nanoGPT writes it ({error}). "
            "Name the tokens' tokenizer in data.tokenizer."
        ) from error
    if tokenizer != "characters":
        raise InputError(f"{path} says that the tokens are characters, but data.tokenizer is {tokenizer}.")
    return alphabet


def tokens(
    paths: Sequence[Path], tokenizer: Tokenizer, alphabet: Sequence[str] | None, reading: Reading
) -> Iterator[np.ndarray]:
    """Yield the tokens of these files, a chunk at a time. Those of an `alphabet` get the tokenizer's numbers."""
    if alphabet is None:
        renumbered = np.arange(len(tokenizer.names), dtype=np.int32)
        vocabulary = f"data.tokenizer {reading.config.tokenizer}"
    else:
        renumbered = tokenizer.encode("".join(alphabet)).astype(np.int32)
        vocabulary = _ALPHABET_FILE
    for path in paths:
        stored = _mapped(path, reading)
        with Progress(f"Reading {path.name}", len(stored), unit="token") as progress:
            for rows in chunks(len(stored), ()):
                strays = np.flatnonzero(stored[rows] >= len(renumbered))
                if len(strays):
                    position = rows.start + strays[0]
                    raise InputError(
                        f"{path} has the token {stored[position]:,} at position {position:,}, but {vocabulary} has "
                        f"only {len(renumbered):,} kinds. Name the tokenizer that made it in data.tokenizer."
                    )
                yield renumbered[stored[rows]]
                progress.advance_to(rows.stop)


def _mapped(path: Path, reading: Reading) -> np.ndarray:
    """Return the numbers in a file. They have 16 bits, unless the file shows otherwise."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(2 * _INSPECTED_NUMBERS)
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        raise InputError(f"{path} was written by np.save or torch.save. Write its tokens with array.tofile.")

    dtype = _DTYPE_BY_MAGIC.get(int.from_bytes(start[:4], "little"))
    offset = _HEADER_BYTES if dtype else 0
    if dtype is None:
        dtype = _guess_dtype(start)
        if dtype != "<u2":
            reading.warn(f"{path} is read as tokens of {8 * np.dtype(dtype).itemsize} bits, and not of the usual 16.")
    token_bytes = np.dtype(dtype).itemsize
    if size <= offset or (size - offset) % token_bytes:
        raise InputError(
            f"{path} has {size:,} bytes, so it is empty, cut short, or not of {8 * token_bytes}-bit tokens."
        )
    return np.asarray(np.memmap(path, dtype, mode="r", offset=offset))


def _guess_dtype(start: bytes) -> str:
    """Tell wider tokens by a file's first bytes: read as 16-bit numbers, all but their lowest parts are near 0."""
    numbers = np.frombuffer(start[: len(start) // 8 * 8], "<u2").reshape(-1, 4)
    if numbers.size < _LEAST_INSPECTED_NUMBERS:
        return "<u2"
    lowest, second, third, fourth = numbers.max(axis=0)
    if lowest <= _MOST_HIGH_HALF or max(second, fourth) > _MOST_HIGH_HALF:
        return "<u2"
    return "<u8" if third == fourth == 0 else "<u4"
