"""The tokenizers that `data.tokenizer` names. Each turns text into tokens, numbered from 0, and back."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from pcn_dist import hub
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.source_data import import_extra
from pcn_dist.errors import InputError

# A bare `tokenizer.json` does not say what its special tokens are for, so they are told by these usual names.
_END_NAMES = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "<EOS>", "[EOS]", "[SEP]")
_PAD_NAMES = ("<pad>", "<PAD>", "[PAD]", "<|pad|>")


class Tokenizer(Protocol):
    """Turns text into a vector of tokens, and back."""

    names: Sequence[str]  # of the tokens 0, 1, ...
    end_token: int | None  # the one that ends a document, if there is one
    start_tokens: tuple[int, ...]  # those that the tokenizer puts before every text, such as <s> or [CLS]
    closing_tokens: tuple[int, ...]  # those that it puts after every text, such as [SEP]

    def encode(self, text: str) -> np.ndarray:
        """Return a text's own tokens, with none put before or after them."""

    def decode(self, tokens: Sequence[int]) -> str: ...


class CharacterTokenizer:
    """A token for each character of a sorted alphabet."""

    end_token: int | None = None
    start_tokens: tuple[int, ...] = ()
    closing_tokens: tuple[int, ...] = ()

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
    start_tokens: tuple[int, ...] = ()
    closing_tokens: tuple[int, ...] = ()

    def encode(self, text: str) -> np.ndarray:
        return np.frombuffer(text.encode("utf-8", "surrogateescape"), np.uint8)

    def decode(self, tokens: Sequence[int]) -> str:
        return bytes(tokens).decode(errors="replace")


class HuggingFaceTokenizer:
    """A pretrained tokenizer, from a model's name or folder, or a `tokenizer.json`. `wrapped` is the library's."""

    def __init__(self, name: str) -> None:
        import_extra("transformers", f"data.tokenizer {name}")
        try:
            self.wrapped = hub.load_tokenizer(name)
        except Exception as error:  # its parser raises the base class
            raise InputError(
                f"data.tokenizer is characters, bytes, or a Hugging Face name or file, but {name} does not load: "
                f"{hub.reason(error)}"
            ) from error
        token_names = self.wrapped.convert_ids_to_tokens(range(len(self.wrapped)))
        self.names: Sequence[str] = [str(token_name) for token_name in token_names]
        self.end_token = self._special_token(self.wrapped.eos_token, _END_NAMES)
        self.pad_token = self._special_token(self.wrapped.pad_token, _PAD_NAMES)
        probe, first, stop = self._probe(sentences=1)
        self.start_tokens = tuple(probe["input_ids"][:first])
        self.closing_tokens = tuple(probe["input_ids"][stop:])

    def encode(self, text: str) -> np.ndarray:
        return np.array(self.wrapped.encode(text, add_special_tokens=False, verbose=False), np.int64)

    def decode(self, tokens: Sequence[int]) -> str:
        return self.wrapped.decode(list(tokens))

    def encode_sentences(self, texts: Sequence[str], most_tokens: int | None = None) -> np.ndarray:
        """Return the tokens of one sentence or of a pair, with those that a classifier expects, such as `[CLS]`."""
        is_cut = most_tokens is not None
        return np.array(self.wrapped.encode(*texts, truncation=is_cut, max_length=most_tokens, verbose=False), np.int64)

    def token_types(self, sentences: int) -> tuple[tuple[int, ...], int | None]:
        """Return `token_types` and `separator_token`, as `Description` has them, for samples of so many sentences."""
        probe, first, stop = self._probe(sentences)
        types = probe.get("token_type_ids")
        if types is None:
            return (), None
        between = [place for place in range(first, stop) if probe["special_tokens_mask"][place]]
        separator = probe["input_ids"][between[0]] if between else None
        return (types[0], types[first], types[stop - 1], types[-1]), separator

    def _probe(self, sentences: int) -> tuple[Any, int, int]:
        """Tokenise a sample. Return that, and where its own tokens begin and stop among those that were added."""
        text = f"a 1 {self.decode([len(self.names) // 2])}"  # some of which any vocabulary has
        probe = self.wrapped(*[text] * sentences, return_special_tokens_mask=True)
        own = np.flatnonzero(np.array(probe["special_tokens_mask"]) == 0)
        return probe, own[0], own[-1] + 1

    def _special_token(self, stated_name: str | None, usual_names: Sequence[str]) -> int | None:
        """Return the token that the tokenizer states for some role, or else its added token of a usual name."""
        if stated_name is not None:
            return self.wrapped.convert_tokens_to_ids(stated_name)
        added = self.wrapped.get_added_vocab()
        return next((added[name] for name in usual_names if name in added), None)


def find_tokenizer(name: str, alphabet: Sequence[str]) -> Tokenizer:
    """Return the tokenizer that `data.tokenizer` names. Only `characters` uses `alphabet`."""
    if name == "characters":
        return CharacterTokenizer(alphabet)
    if name == "bytes":
        return ByteTokenizer()
    return HuggingFaceTokenizer(name)


def start_tokens_for(tokenizer: Tokenizer, config: DataConfig, run: Description | None) -> tuple[int, ...]:
    """Return the tokens to put before each document or prompt: those of a `run` that has begun, or the tokenizer's."""
    if run is not None:
        return run.start_tokens
    return () if config.start_token is False else tokenizer.start_tokens
