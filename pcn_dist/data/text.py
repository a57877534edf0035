"""Reads a text as windows of tokens, for a language model.

A window is `data.context` tokens in a row, and each token's label is the next one. The text is tokenised a block at a
time, and the tokens are mapped from the cache, so memory does not grow with the text.
"""

import gzip
import hashlib
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, cast

import numpy as np

from pcn_dist.data import stamps
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import READING, Description
from pcn_dist.data.formats.tabular.csv_encoding import find_encoding
from pcn_dist.data.source_data import Reading
from pcn_dist.data.tokenizers import find_tokenizer
from pcn_dist.errors import InputError

_TOKENS_FILE = "tokens.bin"
_TOKEN_DTYPE = "<i4"
_BLOCK_CHARACTERS = 2**18
_NO_SIZE_LIMIT = 2**62
_BYTE_ORDER_MARK = "\ufeff"


class Windows(NamedTuple):
    """A split's tokens, as two views of the shape [windows, context]."""

    inputs: np.ndarray
    labels: np.ndarray  # the token after each input


def is_text(path: Path | None) -> bool:
    """Whether a path names a `.txt` or `.txt.gz` file."""
    return path is not None and path.name.lower().endswith((".txt", ".txt.gz")) and not path.is_dir()


def reading_key(config: DataConfig) -> tuple[object, ...]:
    """Return what a text adds to the key of its cache entry: the context and the tokenizer."""
    tokenizer_path = Path(config.tokenizer)
    if tokenizer_path.exists():
        return config.context, stamps.of_path(tokenizer_path)
    return config.context, config.tokenizer


def convert(path: Path, reading: Reading, folder: Path, run: Description | None) -> Description:
    """Write a text's tokens into the cache entry `folder`, and describe them.

    If the text is for a trained `run`, its characters are numbered as that run's were.
    """
    config = reading.config
    assert config.context is not None
    alphabet = run.classes if run else ()  # a text's classes are its tokens
    if config.tokenizer == "characters" and not alphabet:
        alphabet = _alphabet_of(path, reading)
    tokenizer = find_tokenizer(config.tokenizer, alphabet)

    digest = hashlib.sha256()
    count = 0
    with (folder / _TOKENS_FILE).open("wb") as file:
        for block in blocks(path, reading):
            tokens = tokenizer.encode(block).astype(_TOKEN_DTYPE)
            file.write(tokens.data)
            digest.update(tokens.data)
            count += len(tokens)
    if count // 10 <= config.context:
        raise InputError(
            f"{path} has {count:,} tokens, so its last tenth, the test split, holds no window of data.context "
            f"{config.context} and the token after it."
        )
    digest.update(ascii((config.context, tokenizer.names)).encode())
    return Description(
        shape=(config.context,),
        sequences=False,
        classes=tuple(tokenizer.names),
        white=None,
        fingerprint=digest.hexdigest(),
        targets="tokens",
        range=(0, len(tokenizer.names) - 1),
        reading=READING,
    )


def windows(folder: Path, context: int) -> tuple[Windows, Windows]:
    """Return the training and the test windows of a cache entry. The test split is the last tenth of the tokens."""
    tokens = np.asarray(np.memmap(folder / _TOKENS_FILE, _TOKEN_DTYPE, mode="r"))
    test_start = len(tokens) * 9 // 10
    return _cut_into_windows(tokens[:test_start], context), _cut_into_windows(tokens[test_start:], context)


def blocks(path: Path, reading: Reading) -> Iterator[str]:
    """Yield a text in blocks, each of which ends before white space. Every kind of line end is read as a newline."""
    encoding = reading.config.encoding
    try:
        if not encoding:
            with _open(path) as file:
                encoding = find_encoding(file, path, _NO_SIZE_LIMIT, reading)
        with io.TextIOWrapper(_open(path), encoding) as text:
            carried = text.read(1).removeprefix(_BYTE_ORDER_MARK)
            while block := text.read(_BLOCK_CHARACTERS):
                if "\0" in block:
                    raise InputError(f"{path} is no {encoding} text: it holds null bytes. Set data.encoding.")
                block = carried + block
                end = _end_of_whole_words(block)
                carried = block[end:]
                yield block[:end]
            yield carried
    except UnicodeError as error:
        raise InputError(f"{path} is not {encoding} text ({error}). Set data.encoding.") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error


def _alphabet_of(path: Path, reading: Reading) -> tuple[str, ...]:
    characters: set[str] = set()
    for block in blocks(path, reading):
        characters.update(block)
    return tuple(sorted(characters))


def _cut_into_windows(tokens: np.ndarray, context: int) -> Windows:
    """Cut tokens into as many whole windows as there are labels for. No two windows overlap."""
    window_count = (len(tokens) - 1) // context
    used = window_count * context
    return Windows(inputs=tokens[:used].reshape(-1, context), labels=tokens[1 : used + 1].reshape(-1, context))


def _end_of_whole_words(block: str) -> int:
    """Return where the block's last run of white space begins, so that a tokenizer sees no word cut in two.

    A block with no such place is taken whole.
    """
    last_space = max(block.rfind("\n"), block.rfind(" "), 0)
    return len(block[:last_space].rstrip()) or len(block)


def _open(path: Path) -> IO[bytes]:
    if path.suffix.lower() == ".gz":
        return cast(IO[bytes], gzip.open(path))
    return path.open("rb")
