"""`data.tokenizer`: from text to numbers, and back."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from pcn_dist.data.source_data import import_extra
from pcn_dist.errors import InputError


class Tokenizer(Protocol):
    names: Sequence[str]  # of the tokens 0, 1, ...

    def encode(self, text: str) -> np.ndarray: ...

    def decode(self, tokens: Sequence[int]) -> str: ...


class Characters:
    def __init__(self, alphabet: Sequence[str]) -> None:
        self.names, self._points = alphabet, np.array([ord(character) for character in alphabet])

    def encode(self, text: str) -> np.ndarray:
        points = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
        tokens = np.searchsorted(self._points, points).clip(max=len(self._points) - 1)
        if len(unknown := points[self._points[tokens] != points]):
            raise InputError(
                f"The character {chr(unknown[0])!r} is not in the text that the run was trained on. "
                "A run with data.tokenizer=bytes reads any."
            )
        return tokens

    def decode(self, tokens: Sequence[int]) -> str:
        return "".join(self.names[token] for token in tokens)


class Bytes:
    """Those of UTF-8, whatever the file's encoding."""

    names: Sequence[str] = [chr(byte) if byte < 128 else f"<{byte:02x}>" for byte in range(256)]

    def encode(self, text: str) -> np.ndarray:
        return np.frombuffer(text.encode("utf-8", "surrogateescape"), np.uint8)

    def decode(self, tokens: Sequence[int]) -> str:
        return bytes(tokens).decode(errors="replace")


class Pretrained:
    def __init__(self, name: str) -> None:
        library = import_extra("transformers", "transformers", f"data.tokenizer {name}")
        try:
            is_file = Path(name).is_file()
            load = library.PreTrainedTokenizerFast if is_file else library.AutoTokenizer.from_pretrained
            self._inner = load(tokenizer_file=name) if is_file else load(name)
        except Exception as error:  # its parser raises the base class
            raise InputError(
                f"data.tokenizer is characters, bytes, or a Hugging Face name or file, but {name} does not load: "
                f"{str(error).splitlines()[0]}"
            ) from error
        self.names: Sequence[str] = [str(own) for own in self._inner.convert_ids_to_tokens(range(len(self._inner)))]

    def encode(self, text: str) -> np.ndarray:
        return np.array(self._inner.encode(text, add_special_tokens=False, verbose=False), np.int64)

    def decode(self, tokens: Sequence[int]) -> str:
        return self._inner.decode(list(tokens))


def find_tokenizer(name: str, alphabet: Sequence[str]) -> Tokenizer:
    return Characters(alphabet) if name == "characters" else Bytes() if name == "bytes" else Pretrained(name)
