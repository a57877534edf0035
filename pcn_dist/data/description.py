"""What a run remembers of its data, and the normalisation of batches that follows from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

TargetKind = Literal["classes", "values", "multi_label", "tokens"]

# The current version of the rules by which sources are read. A run keeps those that it began with: see `version1`.
READING = 2
# Text has later rules too. Under version 2 a table's header was its first row, fewer names of files were known, no
# column held conversations, and the tokenizer's start token, side of padding and types of token were not used.
TEXT_READING = 3

_USUAL_DEVIATIONS = 4  # how far from the mean values are taken to lie, where their range was not recorded


@dataclass(frozen=True, kw_only=True)
class Description:
    """The record of how some data was read: enough to prepare new inputs in the same way.

    It is stored with runs and in the cache, under these names. Each default is what holds for a record from before
    the field existed.

    Attributes:
        shape: Of one sample, or one frame of a sequence: [channels, height, width], [features] or [tokens].
        sequences: Whether each sample is a sequence of frames.
        classes: The names of the classes, of the targets' columns, or of the tokens.
        white: The scale: the source's value that stands for 1. None where values are fed as they are.
        mean: Of each channel or feature of the training inputs, after scaling, unless `data.mean` gives it.
        deviation: Their standard deviation.
        fingerprint: A hash of the data, by which a resumed run knows it.
        targets: The kind of the targets.
        target_mean: Of each real-valued target. Empty for the other kinds.
        target_deviation: Their standard deviation.
        range: The least and greatest training input, as the source has them. For text, it spans all splits.
        has_fractions: Whether any training input is not a whole number.
        is_rounded_to_bytes: Whether the inputs were rounded to 0..255, on a scale that the source itself gave.
        from_image_files: Whether the source was image files.
        is_deep: Whether those files had more than 8 bits.
        is_streamed: Whether the training inputs are drawn afresh in each epoch.
        uncropped_shape: Under `data.crop`, the shape of the cached images that the crops are taken from.
        transform: How the transform prints that a torch data set gave its test images, if it is more than a conversion.
        hides_preparation: Whether a torch data set may prepare its images in a way that cannot be repeated on others.
        columns: The names of a table's feature columns.
        table: How a table was read, or None for other data. Its key `features` says how each feature column is read.
            For a table with no header, it also has the `numbers` of its columns, and its `targets`.
        pad_token: Set only where each sample is a sentence: a row of token numbers, filled up with this.
        vocabulary: The names of the sentences' tokens. A language model's tokens are its `classes` instead.
        has_exact_tokens: Whether a text got the tokens that the tokenizer gives all of it in one call. Earlier runs
            tokenised it block by block, and go on doing so.
        reading: The version of the rules by which the source was read.
        start_tokens: Those that begin each document and each prompt, unless a chat template writes them.
        end_tokens: Those that end a document or an answer, so that generating stops at them.
        chat: Set only where each sample is a conversation: whether it is written by the tokenizer's chat `template`,
            or its prompt and answer are just `joined`.
        chat_date: The day on which the conversations were first read. Some templates write it into each.
        pads_left: Whether the padding of a sentence comes before it.
        is_pair: Whether each sample is a pair of sentences.
        token_types: If the tokenizer gives a sentence's tokens *types*: that of the first token, those of the first
            and of the second sentence, and that of the last token.
        separator_token: The one that ends the first sentence of a pair, if the types need it.
    """

    shape: tuple[int, ...]
    sequences: bool
    classes: tuple[str, ...]
    white: float | None
    mean: tuple[float, ...] = ()
    deviation: tuple[float, ...] = ()
    fingerprint: str = ""
    targets: TargetKind = "classes"
    target_mean: tuple[float, ...] = ()
    target_deviation: tuple[float, ...] = ()
    range: tuple[float, float] | None = None
    has_fractions: bool = True
    is_rounded_to_bytes: bool = True
    from_image_files: bool = False
    is_deep: bool = False
    is_streamed: bool = False
    uncropped_shape: tuple[int, ...] = ()
    transform: str = ""
    hides_preparation: bool = False
    columns: tuple[str, ...] = ()
    table: dict[str, Any] | None = None
    pad_token: int | None = None
    vocabulary: tuple[str, ...] = ()
    has_exact_tokens: bool = False
    reading: int = 1
    start_tokens: tuple[int, ...] = ()
    end_tokens: tuple[int, ...] = ()
    chat: Literal["template", "joined"] | None = None
    chat_date: str | None = None
    pads_left: bool = False
    is_pair: bool = False
    token_types: tuple[int, ...] = ()
    separator_token: int | None = None

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Description":
        """Rebuild a description from its stored form, in which tuples have become lists."""
        values = dict(record)
        for name, value in record.items():
            if isinstance(value, list):
                values[name] = tuple(value)
        return cls(**values)

    @property
    def is_image(self) -> bool:
        """Whether a sample, or a frame of a sequence, is [channels, height, width]."""
        return len(self.shape) == 3

    @property
    def token_names(self) -> tuple[str, ...]:
        """The names of the tokens 0, 1, ... that the inputs consist of. It is empty unless the inputs are text."""
        if self.targets == "tokens":
            return self.classes
        return self.vocabulary

    @property
    def greatest_token(self) -> int:
        """The greatest token in a text. The tokenizer may have greater ones, for which a model has no row."""
        return len(self.token_names) - 1 if self.range is None else int(self.range[1])

    @property
    def usual_range(self) -> tuple[float, float]:
        """The range of the training inputs in the source's units. For an old record it is an estimate."""
        if self.range is not None:
            return self.range
        if self.white is not None:
            return 0, self.white
        channels = list(zip(self.mean, self.deviation, strict=True))
        low = min(mean - _USUAL_DEVIATIONS * deviation for mean, deviation in channels)
        high = max(mean + _USUAL_DEVIATIONS * deviation for mean, deviation in channels)
        return low, high


class _Statistics(NamedTuple):
    mean: Tensor
    deviation: Tensor


@dataclass(frozen=True)
class Scaling:
    """Takes whole batches from the form that they have in the cache to the network's units, and back.

    Attributes:
        description: The data's record, which has its statistics.
        normalize: Whether each channel or feature of the inputs is standardised.
        device: Where the batches are.
        dtype: The network's floating-point type.
        standardises_targets: Whether real-valued targets are standardised, so that the same rates suit any unit.
    """

    description: Description
    normalize: bool
    device: torch.device
    dtype: torch.dtype = torch.float32
    standardises_targets: bool = True

    def to_network(self, stored: Tensor) -> Tensor:
        """Return cached inputs as the network takes them: bytes as 0..1, and then standardised if that is asked."""
        if self.description.token_names:
            return stored.long()
        values = stored.to(self.dtype, copy=True)
        if stored.dtype == torch.uint8:
            values.div_(255)
        if self.normalize:
            mean, deviation = self._input_statistics
            values.sub_(mean).div_(deviation)
        return values

    def to_data(self, values: Tensor) -> Tensor:
        """Undo the standardisation of inputs. That leaves pixels in 0..1."""
        if not self.normalize:
            return values
        mean, deviation = self._input_statistics
        return values * deviation + mean

    def targets_to_network(self, targets: Tensor) -> Tensor:
        """Return cached targets as the network takes them. Only real values are rescaled."""
        if self.description.targets == "tokens":
            return targets.long()
        if self._target_statistics is None:
            return targets
        mean, deviation = self._target_statistics
        return (targets - mean) / deviation

    def targets_to_data(self, values: Tensor) -> Tensor:
        """Return the network's outputs in the targets' own units."""
        if self._target_statistics is None:
            return values
        mean, deviation = self._target_statistics
        return values * deviation + mean

    @cached_property
    def target_mean(self) -> Tensor:
        """The mean of each real-valued target, in the highest precision that the device has."""
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return torch.tensor(self.description.target_mean, device=self.device, dtype=dtype)

    @cached_property
    def _input_statistics(self) -> _Statistics:
        mean = self._as_tensor(self.description.mean)
        deviation = self._as_tensor(self.description.deviation)
        if self.description.is_image:
            return _Statistics(mean[:, None, None], deviation[:, None, None])
        return _Statistics(mean, deviation)

    @cached_property
    def _target_statistics(self) -> _Statistics | None:
        """None where the targets are fed as they are."""
        description = self.description
        if not self.standardises_targets or not description.target_mean:
            return None
        return _Statistics(self._as_tensor(description.target_mean), self._as_tensor(description.target_deviation))

    def _as_tensor(self, values: tuple[float, ...]) -> Tensor:
        return torch.tensor(values, device=self.device, dtype=self.dtype)
