"""The tokenizers that `data.tokenizer` names. Each turns text into tokens, numbered from 0, and back."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pcn_dist import hub
from pcn_dist.data.source_data import import_extra
from pcn_dist.errors import InputError

# A bare `tokenizer.json` does not say what its special tokens are for, so they are told by these usual names.
_END_NAMES = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "<EOS>", "[EOS]", "[SEP]")
_PAD_NAMES = ("<pad>", "<PAD>", "[PAD]", "<|pad|>")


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
        import_extra("transformers", f"data.tokenizer {name}")
        try:
            self._tokenizer = hub.load_tokenizer(name)
        except Exception as error:  # its parser raises the base class
            raise InputError(
                f"data.tokenizer is characters, bytes, or a Hugging Face name or file, but {name} does not load: "
                f"{hub.reason(error)}"
            ) from error
        token_names = self._tokenizer.convert_ids_to_tokens(range(len(self._tokenizer)))
        self.names: Sequence[str] = [str(token_name) for token_name in token_names]
        self.end_token = self._special_token(self._tokenizer.eos_token, _END_NAMES)
        self.pad_token = self._special_token(self._tokenizer.pad_token, _PAD_NAMES)

    def encode(self, text: str) -> np.ndarray:
        return np.array(self._tokenizer.encode(text, add_special_tokens=False, verbose=False), np.int64)

    def decode(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode(list(tokens))

    def encode_sentence(self, text: str, most_tokens: int | None = None) -> np.ndarray:
        """Return a text's tokens with those that a classifier expects around them, such as `[CLS]` and `[SEP]`."""
        is_cut = most_tokens is not None
        return np.array(
            self._tokenizer.encode(text, truncation=is_cut, max_length=most_tokens, verbose=False), np.int64
        )

    def _special_token(self, stated_name: str | None, usual_names: Sequence[str]) -> int | None:
        """Return the token that the tokenizer states for some role, or else its added token of a usual name."""
        if stated_name is not None:
            return self._tokenizer.convert_tokens_to_ids(stated_name)
        added = self._tokenizer.get_added_vocab()
        return next((added[name] for name in usual_names if name in added), None)


def find_tokenizer(name: str, alphabet: Sequence[str]) -> Tokenizer:
    """Return the tokenizer that `data.tokenizer` names. Only `characters` uses `alphabet`."""
    if name == "characters":
        return CharacterTokenizer(alphabet)
    if name == "bytes":
        return ByteTokenizer()
    return HuggingFaceTokenizer(name)
