"""The `data` section of the config: where the data is, how to read it, and how to augment it."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pcn_dist.config.settings import Settings, setting
from pcn_dist.errors import InputError

Layout = Literal["channels_first", "channels_last"]

# In a stored config, this stands for the data or the network that a Python caller gave.
CALLERS = "from-python"
# The tokens in a window of text, unless `data.context` says otherwise.
USUAL_CONTEXT = 64
# The most tokens in a conversation for a pretrained model, unless `data.context` says otherwise. TRL has the same.
USUAL_CHAT_CONTEXT = 1024
# The share of an image's side that its centre crop keeps in the usual ImageNet recipe: 224 pixels of 256.
_IMAGENET_CROP_SHARE = 0.875


@dataclass(frozen=True, kw_only=True)
class DataConfig(Settings):
    """The keys `data.*`. Each `setting` takes the default, and then the key's description."""

    section = "data"

    source: str = setting(
        "digits",
        "`digits`, `moving-digits`, `cifar10`, `cifar100`, `mnist`, `fashion-mnist`, `module:function`, or the "
        "path of a file or folder in one of the [formats](data.md).",
        path=True,
        may_change=True,  # a resume compares the data itself
    )
    cache: str | None = setting(
        None, "Folder for decoded data. Unset: `~/.cache/pcn_dist`.", path=True, may_change=True
    )
    root: str | None = setting(
        None, "torchvision's download folder. Unset: `downloads` in the cache.", path=True, may_change=True
    )
    validation: float = setting(0.0, "Training samples to hold out: a share below 1, or a count.", at_least=0)
    test_share: float | None = setting(
        None, "The share to hold out where the data has no test split. Unset: 0.2, or 0.1 of a text.", at_least=1e-9
    )
    image_size: tuple[int, ...] = setting(
        (), "Resize to `side` or `[height, width]`. Unset: the commonest size.", at_least=1
    )
    crop: Literal["centre", "random-resized"] | None = setting(
        None,
        "Crop images to `image_size` as they are read, and keep no decoded copy of files. `random-resized` crops "
        "training images as for ImageNet. All others are resized and cropped at the centre. Unset: `centre` if one "
        "of the next four keys is set.",
    )
    crop_share: float | None = setting(
        None,
        "The share of the resized side that a centre crop keeps: timm's `crop_pct`. Unset: 0.875 under "
        "`random-resized`, and else 1.",
        at_least=0.1,
        at_most=1,
    )
    resize: Literal["cover", "stretch"] = setting(
        "cover", "Before a centre crop, `cover` keeps an image's proportions, and `stretch` does not."
    )
    interpolation: Literal["nearest", "bilinear", "bicubic", "lanczos", "box", "hamming"] = setting(
        "bilinear", "How crops are resampled."
    )
    crop_rounding: Literal["nearest", "down"] = setting(
        "nearest", "Of a centre crop's corner: `nearest` as in torchvision and timm, or `down` as in transformers."
    )
    skip_corrupt: int = setting(
        0,
        "The most image files that may be left out, with a warning, because they cannot be read.",
        at_least=0,
        may_change=True,  # a resume compares the data itself
    )
    layout: Layout | None = setting(None, "Where arrays keep their channels. Unset: told from the shape.")
    sequences: bool = setting(False, "The second axis of the arrays is time. `temporal` turns this on.")
    subset: str | None = setting(
        None, "A word in the names of the files or arrays to use, where there are several sets."
    )
    scale: float | Literal["none"] | None = setting(
        None, "The input value that stands for 1. Unset: decided once, from the training split.", above=0
    )
    targets: Literal["auto", "classes", "values", "multi_label"] = setting("auto", "What the labels are.")
    target_column: tuple[str, ...] = setting(
        (), "The target's column in a table, or several. Unset: `label` or `target`, or with no header the last."
    )
    ignore_columns: tuple[str, ...] = setting((), "Columns of a table that are no features.")
    keep_columns: tuple[str, ...] = setting((), "Columns to keep, though they look like identifiers or free text.")
    categories: tuple[str, ...] = setting((), "Columns that are categories, though they hold numbers or many values.")
    header: bool | None = setting(None, "Whether a table's first row names its columns. Unset: told from the rows.")
    missing: tuple[str, ...] = setting((), "What a table writes in a gap. Unset: `NA`, `?` and the like.")
    fill: Literal["mean", "zero", "refuse"] = setting("mean", "What a gap in a column of numbers becomes.")
    decimal: Literal["point", "comma"] | None = setting(None, "A table's decimal mark. Unset: told from its numbers.")
    encoding: str | None = setting(
        None, "A table's or a text's encoding, such as `cp1251` or `gbk`. Unset: told from its bytes."
    )
    context: int | None = setting(
        None,
        "Read the source as text, with this many tokens in a window, or at most in a sentence or a conversation. "
        "Unset: 64 for a `module`, or 1,024 for the conversations of `model.pretrained`.",
        at_least=1,
        at_most=10**7,
    )
    tokenizer: str = setting(
        "characters", "Of a text: `characters`, `bytes`, or a Hugging Face name or file.", path=True
    )
    text_column: str | tuple[str, ...] | None = setting(
        None, "A table's column of documents or sentences, or a list of two for pairs of sentences. Unset: `text`."
    )
    messages_column: str | None = setting(
        None, "A table's column of conversations, as lists of `role` and `content`. Unset: `messages`, if it is there."
    )
    prompt_column: str | None = setting(None, "A table's column of prompts. Unset: `prompt`, beside `completion`.")
    answer_column: str | None = setting(None, "The column of the answers to those prompts. Unset: `completion`.")
    start_token: bool | None = setting(
        None,
        "False leaves out the token that the tokenizer begins a document or a prompt with. Unset: true, unless the "
        "run began without it.",
    )
    stream: bool | None = setting(
        None, "Read a torch data set afresh in each epoch. Unset: if it is seen to be random."
    )
    workers: int | None = setting(
        None,
        "Processes of each rank that read a stream or crop images. Unset: its share of the CPUs, up to 8.",
        at_least=0,
        at_most=256,
        may_change=True,
    )
    normalize: bool = setting(False, "Standardise each channel or feature by the training data's statistics.")
    mean: tuple[float, ...] = setting(
        (), "Of each channel, for pixels in 0..1, in place of the training data's. It turns `normalize` on."
    )
    std: tuple[float, ...] = setting((), "The standard deviation that goes with `mean`.", above=0)
    flip: bool = setting(False, "Mirror half of the training images, left to right.")
    shift: int = setting(0, "Move training images by up to this many pixels, filling with zeros.", at_least=0)

    def check(self) -> None:
        """Refuse values that make no sense."""
        self._settle_text_keys()
        if len(self.image_size) > 2:
            raise InputError("data.image_size takes one side, or [height, width].")
        if self.test_share is not None and self.test_share >= 1:
            raise InputError(f"data.test_share must be a share below 1, not {self.test_share:g}.")
        self._settle_image_keys()
        if self.validation > 1 and self.validation % 1:
            raise InputError(f"data.validation must be a share below 1 or a whole count, not {self.validation}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError) as error:
            raise InputError(f"data.encoding {self.encoding!r} is no text encoding that Python knows.") from error

    def _settle_text_keys(self) -> None:
        """Check the keys that name columns of text. Naming one, or a tokenizer, makes the source a text."""
        if len(self.text_columns) > 2:
            raise InputError("data.text_column takes one column, or two for pairs of sentences.")
        kinds_of_sample = {
            "data.text_column or data.target_column": self.text_column or self.target_column,
            "data.messages_column": self.messages_column,
            "data.prompt_column or data.answer_column": self.prompt_column or self.answer_column,
        }
        given = [keys for keys, value in kinds_of_sample.items() if value]
        if len(given) > 1:
            raise InputError(f"{given[1]} does not go with {given[0]}: they name different kinds of sample.")
        if (self.tokenizer != "characters" or self.text_columns or self.chat_columns) and self.context is None:
            object.__setattr__(self, "context", USUAL_CONTEXT)  # the dataclass is frozen

    def _settle_image_keys(self) -> None:
        """Check the keys of crops and statistics, and turn on what they imply."""
        if len(self.mean) != len(self.std):
            raise InputError("data.mean and data.std go together, and need as many values as each other.")
        if not all(map(math.isfinite, self.mean)):
            raise InputError(f"data.mean must be finite, not {list(self.mean)}.")
        if self.mean:
            object.__setattr__(self, "normalize", True)
        usual_resizing = (None, "cover", "bilinear", "nearest")
        if not self.crop and (self.crop_share, self.resize, self.interpolation, self.crop_rounding) != usual_resizing:
            object.__setattr__(self, "crop", "centre")

    @property
    def text_columns(self) -> tuple[str, ...]:
        """`text_column` as no, one or two names."""
        if isinstance(self.text_column, str):
            return (self.text_column,) if self.text_column else ()
        return self.text_column or ()

    @property
    def chat_columns(self) -> tuple[str, ...]:
        """The columns of conversations, prompts and answers that are named."""
        return tuple(name for name in (self.messages_column, self.prompt_column, self.answer_column) if name)

    @property
    def centre_share(self) -> float:
        """`crop_share`, or the value that holds where it is unset."""
        if self.crop_share is not None:
            return self.crop_share
        return _IMAGENET_CROP_SHARE if self.crop == "random-resized" else 1

    @property
    def size(self) -> tuple[int, int] | None:
        """`image_size` as (height, width), or None if it is unset."""
        if not self.image_size:
            return None
        return self.image_size[0], self.image_size[-1]

    @property
    def reading_key(self) -> tuple[object, ...]:
        """The values that change how a source is decoded. They are hashed, in this order, to name a cache entry."""
        first_keys = (
            self.size,
            self.layout,
            self.sequences,
            self.subset,
            self.scale,
            self.targets,
            self.stream,
            self.target_column,
            self.ignore_columns,
            self.decimal,
            self.encoding,
            self.keep_columns,
            self.categories,
            self.header,
            self.missing,
            self.fill,
        )
        # Later keys count only where they are set, so that the entries from before them keep their names.
        later_keys = {
            "test_share": self.test_share,
            "text_column": self.text_column,
            "is_cropped": True if self.crop else None,  # crops are made after the cache, so their kind does not count
            "skip_corrupt": self.skip_corrupt or None,
            "messages_column": self.messages_column,
            "prompt_column": self.prompt_column,
            "answer_column": self.answer_column,
            "start_token": False if self.start_token is False else None,
        }
        return (*first_keys, *((key, value) for key, value in later_keys.items() if value is not None))

    @property
    def cache_folder(self) -> Path:
        """`data.cache`, or else `pcn_dist` in the user's own cache folder."""
        if self.cache:
            return Path(self.cache)
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return Path(user_cache, "pcn_dist")
