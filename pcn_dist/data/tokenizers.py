"""The tokenizers that `data.tokenizer` names. Each turns text into tokens, numbered from 0, and back."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from pcn_dist.data.source_data import import_extra
from pcn_dist.errors import InputError


class Tokenizer(Protocol):
    """Turns text into a vector of tokens, and back."""

    names: Sequence[str]  # of the tokens 0, 1, ...
    end_token: int | None  # the one that ends a document, if there is one

    def encode(self, text: str) -> np.ndarray: ...

    def decode(self, tokens: Sequence[int]) -> str: ...


class CharacterTokenizer:
    """A token for each character of a sorted alphabet."""

    end_token: int | None = None

    def __init__(self, alphabet: Sequence[str]) -> None:
        self.names = alphabet
        self._code_points = np.array([ord(character) for character in alphabet])

    def encode(self, text: str) -> np.ndarray:
        code_points = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
        tokens = np.searchsorted(self._code_points, code_points).clip(max=len(self._code_points) - 1)
        unknown = code_points[self._code_points[tokens] != code_points]
        if len(unknown):
            raise InputError(
                f"The character {chr(unknown[0])!r} is not in the text that the run was trained on. "
                "A run with data.tokenizer=bytes reads any."
            )
        return tokens

    def decode(self, tokens: Sequence[int]) -> str:
        return "".join(self.names[token] for token in tokens)


class ByteTokenizer:
    """A token for each byte of the text in UTF-8, whatever the file's own encoding."""

    names: Sequence[str] = [chr(byte) if byte < 128 else f"<{byte:02x}>" for byte in range(256)]
    end_token: int | None = None

    def encode(self, text: str) -> np.ndarray:
        return np.frombuffer(text.encode("utf-8", "surrogateescape"), np.uint8)

    def decode(self, tokens: Sequence[int]) -> str:
        return bytes(tokens).decode(errors="replace")


class HuggingFaceTokenizer:
    """A pretrained tokenizer, given by a model's name or folder, or by a `tokenizer.json`."""

    def __init__(self, name: str) -> None:
        transformers = import_extra("transformers", "transformers", f"data.tokenizer {name}")
        try:
            if Path(name).is_file():
                self._tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_file=name)
            else:
                self._tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        except Exception as error:  # its parser raises the base class
            raise InputError(
                f"data.tokenizer is characters, bytes, or a Hugging Face name or file, but {name} does not load: "
                f"{str(error).splitlines()[0]}"
            ) from error
        token_names = self._tokenizer.convert_ids_to_tokens(range(len(self._tokenizer)))
        self.names: Sequence[str] = [str(token_name) for token_name in token_names]
        self.end_token: int | None = self._tokenizer.eos_token_id

    def encode(self, text: str) -> np.ndarray:
        return np.array(self._tokenizer.encode(text, add_special_tokens=False, verbose=False), np.int64)

    def decode(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode(list(tokens))


def find_tokenizer(name: str, alphabet: Sequence[str]) -> Tokenizer:
    """Return the tokenizer that `data.tokenizer` names. Only `characters` uses `alphabet`."""
    if name == "characters":
        return CharacterTokenizer(alphabet)
    if name == "bytes":
        return ByteTokenizer()
    return HuggingFaceTokenizer(name)
