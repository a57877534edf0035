"""A text as windows of tokens. It is read a block at a time, and mapped from the cache, so memory stays flat."""

import gzip
import hashlib
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from pcn_dist.data import stamps
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import READING, Description
from pcn_dist.data.formats.tabular.csv_encoding import find_encoding
from pcn_dist.data.source_data import Reading
from pcn_dist.data.tokenizers import find_tokenizer
from pcn_dist.errors import InputError

_TOKENS, _TYPE = "tokens.bin", "<i4"
_BLOCK = 2**18  # characters


def is_text(path: Path | None) -> bool:
    return path is not None and path.name.lower().endswith((".txt", ".txt.gz")) and not path.is_dir()


def reading_key(config: DataConfig) -> tuple[object, ...]:
    own = Path(config.tokenizer)
    return config.context, stamps.of_path(own) if own.exists() else config.tokenizer


def convert(path: Path, reading: Reading, folder: Path, run: Description | None) -> Description:
    config, digest, count = reading.config, hashlib.sha256(), 0
    assert config.context is not None
    alphabet = run.classes if run else ()
    if config.tokenizer == "characters" and not alphabet:
        characters = set[str]()
        for block in blocks(path, reading):
            characters.update(block)
        alphabet = tuple(sorted(characters))
    tokenizer = find_tokenizer(config.tokenizer, alphabet)
    with (folder / _TOKENS).open("wb") as file:
        for block in blocks(path, reading):
            tokens = tokenizer.encode(block).astype(_TYPE)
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


def windows(folder: Path, context: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The inputs and labels of the training split, and then of the test split. No two windows overlap."""
    tokens = np.asarray(np.memmap(folder / _TOKENS, _TYPE, "r"))
    for part in np.split(tokens, [len(tokens) * 9 // 10]):
        used = (len(part) - 1) // context * context
        yield part[:used].reshape(-1, context), part[1 : used + 1].reshape(-1, context)


def blocks(path: Path, reading: Reading) -> Iterator[str]:
    """Every kind of line end is read as one. A block ends before white space, so that it cuts no word."""
    encoding = reading.config.encoding
    try:
        with _open(path) as file:
            encoding = encoding or find_encoding(file, path, 2**62, reading)
        with io.TextIOWrapper(_open(path), encoding) as text:
            rest = text.read(1).removeprefix("\ufeff")
            while block := text.read(_BLOCK):
                if "\0" in block:
                    raise InputError(f"{path} is no {encoding} text: it holds null bytes. Set data.encoding.")
                block = rest + block
                end = len(block[: max(block.rfind("\n"), block.rfind(" "), 0)].rstrip()) or len(block)
                rest = block[end:]
                yield block[:end]
            yield rest
    except UnicodeError as error:
        raise InputError(f"{path} is not {encoding} text ({error}). Set data.encoding.") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error


def _open(path: Path) -> IO[bytes]:
    opened: Any = gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")  # noqa: SIM115
    return opened
