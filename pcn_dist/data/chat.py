"""Turns a conversation into tokens, and tells which of them are the answers, on which a model is trained.

A *conversation* is a list of messages, each a dict with a `role` and a `content`. Its *answers* are the messages of the
role `assistant`. The tokenizer's *chat template* writes it as one text, with the model's marks around each turn.
"""

import bisect
import datetime
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcn_dist.data.tokenizers import HuggingFaceTokenizer, Tokenizer
from pcn_dist.errors import InputError

Message = dict[str, Any]

_MARKS_ANSWERS = re.compile(r"\{%[-+]?\s*generation\s*[-+]?%\}")
_ASKS_THE_DATE = re.compile(r"""strftime_now\((['"])(?P<format>[^'"]*)\1\)""")
_STAND_IN = "Qx7StandInForAnAnswer"  # a text that no conversation holds, and that no template trims
_LONGEST_TOKEN = 64  # in characters


class Conversation(NamedTuple):
    """One sample."""

    messages: list[Message]
    first_trained: int = 0  # the answers before this message are part of the prompt
    keywords: dict[str, Any] = {}  # for the template, such as `tools`  # noqa: RUF012


class Encoded(NamedTuple):
    """A conversation as the model sees it."""

    tokens: np.ndarray
    is_trained: np.ndarray  # for each token, whether it is part of an answer


class ChatFormat(Protocol):
    """A way to write conversations as tokens."""

    end_tokens: tuple[int, ...]  # those by which an answer ends

    def encode(self, conversation: Conversation, context: int) -> Encoded:
        """Return all tokens of a conversation. Those past the first `context` need not be marked as trained."""

    def encode_prompt(self, messages: list[Message]) -> np.ndarray:
        """Return the tokens after which the model writes its next answer."""


class TemplateFormat:
    """Writes conversations by a tokenizer's chat template.

    Args:
        tokenizer: One that has a template.
        date: The day that a template which writes the date is told, in ISO form. Unset, it is today.
    """

    def __init__(self, tokenizer: HuggingFaceTokenizer, date: str | None = None) -> None:
        self._tokenizer = tokenizer.wrapped
        if not self._tokenizer.is_fast:
            raise InputError("Conversations need a tokenizer that has a tokenizer.json, to tell where the answers lie.")
        self._day = datetime.datetime.fromisoformat(date) if date else None
        ends = [self._mark_after_answers(), tokenizer.end_token]
        self.end_tokens = tuple(dict.fromkeys(token for token in ends if token is not None))

    def encode(self, conversation: Conversation, context: int) -> Encoded:
        """Return a conversation's tokens. Its answers are those that the template marks, if it marks any."""
        messages, first_trained, keywords = conversation
        if _MARKS_ANSWERS.search(self._template(keywords)):
            encoded = self._apply(messages, keywords, tokenize=True, return_assistant_tokens_mask=True)
            tokens = np.array(encoded["input_ids"])
            is_trained = np.array(encoded["assistant_masks"], bool)
            if first_trained:
                prompt = self._apply(messages[:first_trained], keywords, tokenize=True, add_generation_prompt=True)
                is_trained[: common_length(prompt["input_ids"], tokens)] = False
            return Encoded(tokens, is_trained)

        text = self._apply(messages, keywords)
        numbers, starts, ends = self._with_places(text)
        is_trained = np.zeros(len(numbers), bool)
        for start, end in self._answer_spans(conversation, text):
            first = bisect.bisect_right(ends, start)
            if first >= context:
                break
            is_trained[first : bisect.bisect_left(starts, end)] = True
        return Encoded(np.array(numbers), is_trained)

    def encode_prompt(self, messages: list[Message]) -> np.ndarray:
        return np.array(self._apply(messages, {}, tokenize=True, add_generation_prompt=True)["input_ids"])

    def _answer_spans(self, conversation: Conversation, text: str) -> Iterator[tuple[int, int]]:
        """Yield where each trained answer begins and ends in the conversation's `text`, with the marks that end it.

        An answer is what its turn adds to the text of the turns before it.
        """
        messages, first_trained, keywords = conversation
        for turn in range(first_trained, len(messages)):
            if messages[turn]["role"] != "assistant":
                continue
            before = self._apply(messages[:turn], keywords, add_generation_prompt=True) if turn else None
            through = text if turn == len(messages) - 1 else self._apply(messages[: turn + 1], keywords)
            start = len(before) if before is not None and text.startswith(before) else None
            if start is not None and start <= len(through) and text.startswith(through):
                yield start, len(through)
                continue
            start_of_content, end = self._span_by_stand_in(conversation, turn, text)
            yield min(start_of_content, start or start_of_content), end

    def _span_by_stand_in(self, conversation: Conversation, turn: int, text: str) -> tuple[int, int]:
        """Find an answer by putting another in its place, for a template that writes the last turn in its own way."""
        messages, _, keywords = conversation
        changed = [*messages[:turn], {"role": "assistant", "content": _STAND_IN}, *messages[turn + 1 :]]
        before, found, after = self._apply(changed, keywords).partition(_STAND_IN)
        if not found or not text.endswith(after):
            raise InputError(
                f"the chat template does not show where the answer in message {turn + 1} lies. Put "
                "{% generation %} and {% endgeneration %} around the answers in the template"
            )
        # The answer ends with those marks that would follow it as the last turn too, or else with the next token.
        after_last = self._apply(changed[: turn + 1], keywords).partition(_STAND_IN)[2]
        shared = common_length(list(after), list(after_last))
        _, _, ends = self._with_places(after[: shared + _LONGEST_TOKEN])
        closing = max((end for end in ends if end <= shared), default=ends[0] if ends else 0)
        return common_length(list(before), list(text)), len(text) - len(after) + closing

    def _mark_after_answers(self) -> int | None:
        """Return the first of the tokenizer's added tokens that the template writes after an answer."""
        messages = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": _STAND_IN}]
        try:
            after = self._apply(messages, {}).partition(_STAND_IN)[2]
        except InputError:  # it takes only conversations of another form
            return None
        added = self._tokenizer.added_tokens_decoder
        tokens, _, _ = self._with_places(after)
        return next((token for token in tokens if token in added and added[token].content.strip()), None)

    def _apply(
        self, messages: list[Message], keywords: dict[str, Any], *, tokenize: bool = False, **flags: bool
    ) -> Any:
        try:
            keywords = keywords | flags | {"chat_template": self._template(keywords), "tokenize": tokenize}
            return self._tokenizer.apply_chat_template(messages, tokenizer_kwargs={"verbose": False}, **keywords)
        except Exception as error:  # a template may raise anything
            raise InputError(f"the chat template refuses these messages: {str(error).rstrip('.')}") from error

    def _template(self, keywords: dict[str, Any]) -> str:
        """Return the template, with the fixed day where it asks for today's. So the tokens are the same on any day."""
        template = self._tokenizer.get_chat_template(tools=keywords.get("tools"))
        day = self._day
        if day is None:
            return template
        return _ASKS_THE_DATE.sub(lambda call: json.dumps(day.strftime(call["format"])), template)

    def _with_places(self, text: str) -> tuple[list[int], list[int], list[int]]:
        """Return a text's tokens, and the character at which each begins, and that before which each ends."""
        encoded = self._tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        offsets = encoded["offset_mapping"]
        return encoded["input_ids"], [start for start, _ in offsets], [end for _, end in offsets]


class JoinedFormat:
    """Writes a prompt, its answer and the end token one after another, for a tokenizer that has no chat template."""

    def __init__(self, tokenizer: Tokenizer, start_tokens: Sequence[int]) -> None:
        self._tokenizer = tokenizer
        self._start_tokens = list(start_tokens)
        self.end_tokens: tuple[int, ...] = () if tokenizer.end_token is None else (tokenizer.end_token,)

    def encode(self, conversation: Conversation, context: int) -> Encoded:
        """Return the tokens of a prompt and its answer. One token may span both, and then counts to the answer."""
        prompt, answer = (message["content"] for message in conversation.messages)
        tokens = self._tokens_of(prompt + answer)
        if tuple(tokens[-1:]) != self.end_tokens:
            tokens += self.end_tokens
        is_trained = np.arange(len(tokens)) >= common_length(self._tokens_of(prompt), tokens)
        return Encoded(np.array(tokens), is_trained)

    def encode_prompt(self, messages: list[Message]) -> np.ndarray:
        if len(messages) > 1:
            raise InputError("The run's tokenizer has no chat template, so it takes one prompt and no conversation.")
        return np.array(self._tokens_of(messages[0]["content"]), np.int64)

    def _tokens_of(self, text: str) -> list[int]:
        return self._start_tokens + self._tokenizer.encode(text).tolist()


def has_template(tokenizer: Tokenizer) -> bool:
    """Whether a tokenizer has a chat template."""
    return isinstance(tokenizer, HuggingFaceTokenizer) and bool(tokenizer.wrapped.chat_template)


def common_length(first: Any, second: Any) -> int:
    """Return how many tokens or characters two rows begin with alike."""
    shortest = min(len(first), len(second))
    differences = np.flatnonzero(np.asarray(first[:shortest]) != np.asarray(second[:shortest]))
    return int(differences[0]) if len(differences) else shortest
