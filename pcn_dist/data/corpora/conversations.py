"""Writes a table of conversations into the cache, and opens it as batches that are padded to their longest sample.

For each of the source's splits the entry has all tokens in one row, a flag for each that says whether it is part of an
answer, and the length of each conversation. So memory does not grow with the text, and no padding is stored.
"""

import datetime
import functools
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from pcn_dist.data import chat
from pcn_dist.data.chat import ChatFormat, Conversation, Encoded
from pcn_dist.data.corpora import token_store
from pcn_dist.data.corpora.files import Corpus
from pcn_dist.data.corpora.messages import TEMPLATE_COLUMNS, ChatColumns, conversation_of
from pcn_dist.data.corpora.text_tables import Record, each_file, records_in
from pcn_dist.data.corpora.tokenizing import most_characters, on_all_cores
from pcn_dist.data.description import Description
from pcn_dist.data.source_data import Reading
from pcn_dist.data.splits import as_fraction, warn_of_unused_test_share
from pcn_dist.data.tokenizers import HuggingFaceTokenizer, Tokenizer, find_tokenizer, start_tokens_for
from pcn_dist.errors import InputError
from pcn_dist.module.labels import NO_LABEL

_LONGEST_SHOWN = 400  # characters of each stretch of the sample that is printed


@dataclass(frozen=True)
class PaddedRows:
    """Stands in for an array of conversations' inputs or labels. Indexing it pads the rows to the longest of them.

    A row of inputs is all of a conversation's tokens but the last, and its padding repeats the last of those. The
    padding comes after all labels, so a causal model needs no mask for it. A label is the next token, if that is part
    of an answer, and else `NO_LABEL`.
    """

    tokens: np.ndarray  # of all conversations
    starts: np.ndarray  # where each begins
    lengths: np.ndarray
    is_trained: np.ndarray | None = None  # for each token. With these flags, the rows are labels.

    @property
    def shape(self) -> tuple[int, int]:
        """The shape that all rows together would have."""
        return len(self), int(self.lengths.max(initial=2)) - 1

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Any) -> np.ndarray:
        input_lengths = self.lengths[rows][:, None] - 1
        columns = np.arange(input_lengths.max(initial=1))
        places = self.starts[rows][:, None] + np.minimum(columns, input_lengths - 1)
        if self.is_trained is None:
            return self.tokens[places]
        has_label = self.is_trained[places + 1] & (columns < input_lengths)
        return np.where(has_label, self.tokens[places + 1], NO_LABEL)

    def only(self, rows: np.ndarray) -> "PaddedRows":
        """Return some of the conversations."""
        return replace(self, starts=self.starts[rows], lengths=self.lengths[rows])


class _Sample(NamedTuple):
    """A conversation, cut to the context."""

    place: str  # its file and line
    encoded: Encoded
    whole_length: int
    has_answer: bool  # before it was cut


def convert(
    corpus: Corpus, columns: ChatColumns, reading: Reading, folder: Path, run: Description | None
) -> Description:
    """Write the conversations' tokens into the cache entry `folder`, and describe them.

    `run` describes a run's data, if the conversations are to be written as they were there.
    """
    config = reading.config
    assert config.context is not None
    alphabet: Sequence[str] = ()
    if config.tokenizer == "characters":
        alphabet = run.classes if run else _alphabet_of(corpus, columns, reading)
    tokenizer = find_tokenizer(config.tokenizer, alphabet)
    is_templated = run.chat == "template" if run else chat.has_template(tokenizer)
    description = Description(
        shape=(config.context,),
        sequences=False,
        classes=tuple(tokenizer.names),
        white=None,
        targets="tokens",
        has_exact_tokens=True,
        reading=reading.text_rules,
        chat="template" if is_templated else "joined",
        chat_date=run.chat_date if run else datetime.date.today().isoformat(),
        start_tokens=() if is_templated else start_tokens_for(tokenizer, config, run),
    )
    if not is_templated and columns.messages is not None:
        raise InputError(f"{config.source} holds conversations, but {_lack_of_template(config.tokenizer)}")
    if not is_templated:
        reading.note(f"data.tokenizer {config.tokenizer} has no chat template, so each answer just follows its prompt.")
    elif config.start_token is False:
        reading.warn("data.start_token has no effect, since the chat template writes the start of a conversation.")
    chat_format = format_of(description, tokenizer, description.chat_date)

    digest = hashlib.sha256(ascii(("conversations", config.context, description.classes)).encode())
    for split, paths in sorted(corpus.splits.items()):
        records = _records(paths, columns, reading, f"Tokenising the {split} split")
        work = functools.partial(_encode, columns=columns, chat_format=chat_format, reading=reading)
        batches = on_all_cores(work, records, lambda record: len(str(record.cells)), tokenizer)
        samples = _with_answers(itertools.chain.from_iterable(batches), split, reading)
        _write(samples, folder, split, digest)
    if "test" in corpus.splits:
        warn_of_unused_test_share(reading)
    reading.note(_first_sample_as_text(folder, tokenizer))
    return replace(
        description,
        fingerprint=digest.hexdigest(),
        range=(0, token_store.greatest_token(folder)),
        end_tokens=chat_format.end_tokens,
    )


def format_of(run: Description, tokenizer: Tokenizer, date: str | None = None) -> ChatFormat:
    """Return the format in which a run writes conversations. `date` is as for `TemplateFormat`."""
    if run.chat == "joined":
        return chat.JoinedFormat(tokenizer, run.start_tokens)
    if not chat.has_template(tokenizer):
        raise InputError("data.tokenizer has lost the chat template that the run was trained with.")
    return chat.TemplateFormat(cast(HuggingFaceTokenizer, tokenizer), date)


def open_split(folder: Path, split: str) -> tuple[PaddedRows, PaddedRows]:
    """Return the inputs and the labels of one of the source's splits."""
    lengths = np.load(folder / f"{split}-lengths.npy")
    inputs = PaddedRows(token_store.mapped_tokens(folder, split), lengths.cumsum() - lengths, lengths)
    is_trained = np.asarray(np.memmap(folder / f"{split}-trained.bin", bool, mode="r"))
    return inputs, replace(inputs, is_trained=is_trained)


def held_out(count: int, share: float) -> np.ndarray:
    """Return which of `count` conversations are for testing: the last of each stretch, since a file may be sorted."""
    if count < 2:
        raise InputError("The data has no test split, and too few conversations to spare one.")
    fraction = as_fraction(share)
    is_held_out = np.diff(np.arange(count + 1) * fraction.numerator // fraction.denominator) > 0
    is_held_out[-1] |= not is_held_out.any()
    return is_held_out


def _lack_of_template(tokenizer_name: str) -> str:
    return (
        f"data.tokenizer {tokenizer_name} has no chat template, which says how to write their turns. Take a model that "
        "was tuned for chat, or name its tokenizer in data.tokenizer. Texts in data.prompt_column and "
        "data.answer_column need none."
    )


def _records(paths: Sequence[Path], columns: ChatColumns, reading: Reading, title: str) -> Iterator[Record]:
    for path, on_read in each_file(paths, title):
        yield from records_in(path, columns.names, TEMPLATE_COLUMNS, reading, on_read)


def _alphabet_of(corpus: Corpus, columns: ChatColumns, reading: Reading) -> list[str]:
    characters: set[str] = set()
    for record in _records(corpus.paths, columns, reading, "Finding the characters"):
        try:
            messages = conversation_of(record.cells, columns).messages
        except InputError as error:
            raise InputError(f"{record.place}: {error}.") from error
        characters.update(*(message["content"] for message in messages))
    return sorted(characters)


def _encode(records: list[Record], columns: ChatColumns, chat_format: ChatFormat, reading: Reading) -> list[_Sample]:
    """Tokenise some rows of a table, and cut each to the context."""
    context = reading.config.context
    assert context is not None
    samples = []
    for place, cells in records:
        try:
            conversation = conversation_of(cells, columns)
            roles = [message["role"] for message in conversation.messages]
            if "assistant" not in roles[conversation.first_trained :]:
                samples.append(_Sample(place, Encoded(np.empty(0, int), np.empty(0, bool)), 0, has_answer=False))
                continue
            if isinstance(chat_format, chat.JoinedFormat) and roles != ["user", "assistant"]:
                raise InputError(f"this has several turns, but {_lack_of_template(reading.config.tokenizer)}")
            tokens, is_trained = chat_format.encode(_shortened(conversation, most_characters(context)), context)
        except InputError as error:
            raise InputError(f"{place}: {str(error).rstrip('.')}.") from error
        is_trained[0] = False  # no token comes before it
        cut = Encoded(tokens[:context].astype(token_store.DTYPE), is_trained[:context])
        samples.append(_Sample(place, cut, len(tokens), has_answer=True))
    return samples


def _shortened(conversation: Conversation, characters: int) -> Conversation:
    """Cut the text of a huge conversation, of which only the start is kept. Tokenising it all could take gigabytes."""
    messages = []
    for message in conversation.messages:
        content = message["content"][: max(characters, 1)]
        characters -= len(content)
        messages.append({**message, "content": content})
    return conversation._replace(messages=messages)


def _with_answers(samples: Iterator[_Sample], split: str, reading: Reading) -> Iterator[Encoded]:
    """Yield the samples that have a token to train on, and then warn of those that were cut short or left out."""
    context = reading.config.context
    assert context is not None
    fates = {"no answer": 0, "lost": 0, "cut": 0, "whole": 0}
    first_places: dict[str, str] = {}
    longest = 0
    for sample in samples:
        is_cut = sample.whole_length > context
        if sample.encoded.is_trained.any():
            fate = "cut" if is_cut else "whole"
            yield sample.encoded
        else:
            fate = "lost" if is_cut and sample.has_answer else "no answer"
        fates[fate] += 1
        first_places.setdefault(fate, sample.place)
        longest = max(longest, sample.whole_length)

    of_all = f"of the {sum(fates.values()):,} conversations of the {split} split"
    warnings = []
    if fates["no answer"]:
        warnings.append(
            f"{fates['no answer']:,} {of_all} have no answer, and are left out. The first is at "
            f"{first_places['no answer']}."
        )
    if fates["cut"] or fates["lost"]:
        warnings.append(
            f"{fates['cut'] + fates['lost']:,} {of_all} are cut to data.context {context}. Of those, {fates['lost']:,} "
            f"lose their whole answer, and are left out. The longest has {longest:,} tokens or more."
        )
    if not fates["cut"] and not fates["whole"]:
        raise InputError(" ".join([f"The {split} split of {reading.config.source} has no answer to learn.", *warnings]))
    for warning in warnings:
        reading.warn(warning)


def _write(samples: Iterator[Encoded], folder: Path, split: str, digest: Any) -> None:
    """Write a split's files, and add them to the hash `digest`."""
    lengths = []
    digest.update(split.encode())
    with (
        token_store.path_of(folder, split).open("wb") as tokens_file,
        (folder / f"{split}-trained.bin").open("wb") as flags_file,
    ):
        for tokens, is_trained in samples:
            tokens_file.write(tokens.tobytes())
            flags_file.write(is_trained.tobytes())
            digest.update(f"{len(tokens)} ".encode() + tokens.tobytes() + is_trained.tobytes())
            lengths.append(len(tokens))
    np.save(folder / f"{split}-lengths.npy", np.array(lengths, np.int64))


def _first_sample_as_text(folder: Path, tokenizer: Tokenizer) -> str:
    """Return the note that shows the first conversation, decoded from the tokens that the model will be given."""
    _, labels = open_split(folder, "train")
    assert labels.is_trained is not None
    length = labels.lengths[0]
    flagged = zip(labels.tokens[:length].tolist(), labels.is_trained[:length].tolist(), strict=True)
    stretches = []
    for is_trained, group in itertools.groupby(flagged, key=lambda pair: pair[1]):
        text = tokenizer.decode([token for token, _ in group])
        if len(text) > _LONGEST_SHOWN:
            text = f"{text[: _LONGEST_SHOWN // 2]} ... {text[-_LONGEST_SHOWN // 2 :]}"
        stretches.append(f"[[{text}]]" if is_trained else text)
    # A control character of the data must not reach the terminal.
    shown = "".join(char if char.isprintable() or char in "\n\t" else ascii(char)[1:-1] for char in "".join(stretches))
    return f"The first conversation as the model sees it, with the trained part in [[ ]]:\n{shown}"
