"""Reads torch data sets: anything with `__getitem__` and `__len__`.

A data set's item holds an input and perhaps a label. Its transforms may be random, so each item is read under a seed,
and what it gives under one seed is called a draw.
"""

import contextlib
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image

from pcn_dist.data.decoding import decode
from pcn_dist.data.formats import names
from pcn_dist.data.formats.images import to_pixels
from pcn_dist.data.source_data import LabelError, Reading, SourceSplit
from pcn_dist.errors import InputError

_PROBED_ITEMS = 8  # how many stand for the whole data set in a quick look
_PROBE_SEEDS = (0, 1, 2, 0)  # the first comes again, to show whether seeding has any effect


def as_array(value: Any) -> np.ndarray:
    """Convert a tensor, a Pillow image or anything like an array to a NumPy array."""
    if isinstance(value, Image.Image):
        return to_pixels(value)
    if isinstance(value, torch.Tensor):
        tensor = value.detach().cpu()
        if tensor.dtype == torch.bfloat16:  # NumPy has no such type
            tensor = tensor.float()
        return tensor.numpy()
    return np.asarray(value)


class Draw(NamedTuple):
    """Some items of a data set."""

    inputs: np.ndarray
    labels: list[np.ndarray]  # empty if the items have none


class Items:
    """A data set of (input, label) pairs, of dicts, or of inputs alone, seen as an array of its inputs.

    Attributes:
        origin: Names the data set in messages.
        shape: The number of items, and then the shape of one input.
        dtype: That of the first input.
        unused: Names the parts of an item that are neither its input nor its label.
    """

    def __init__(self, dataset: Any, origin: str, target_keys: Sequence[str] = ()) -> None:
        """Learn the items' form from the first. `target_keys` may name the label in items that are dicts."""
        self.dataset = dataset
        self.origin = origin
        with _preserve_rng():
            first = self._item(row=0, seed=0)

        self._keys: list[Any] = []  # of the input and then the label. Empty if the item is the input.
        self.unused: list[Any] = []
        if isinstance(first, Mapping):
            self._keys = _input_and_label_keys(first, target_keys, origin)
            self.unused = [key for key in first if key not in self._keys]
        elif _has_entries(first):
            self._keys = list(range(min(len(first), 2)))
            self.unused = [f"entry {number}" for number in range(2, len(first))]

        first_input = self._arrays_of(first)[0]
        self.shape = (len(dataset), *first_input.shape)
        self.dtype = first_input.dtype
        if self.dtype.kind not in "buif":
            raise InputError(f"{origin} must hold real numbers or images, not {self.dtype}.")

    @property
    def has_labels(self) -> bool:
        return len(self._keys) > 1

    def fetch(self, rows: Sequence[int] | np.ndarray, seeds: Sequence[int] | np.ndarray) -> Draw:
        """Read the items in `rows`. Python's, NumPy's and torch's generators are seeded anew for each."""
        input_shape = self.shape[1:]
        inputs = np.empty((len(rows), *input_shape), self.dtype)
        labels = []
        with _preserve_rng():
            for index, (row, seed) in enumerate(zip(rows, seeds, strict=True)):
                item = self._item(int(row), int(seed))
                sample, *label = self._arrays_of(item)
                if sample.shape != input_shape or not np.can_cast(sample.dtype, self.dtype, "same_kind"):
                    raise InputError(
                        f"{self.origin}: sample {row} is {sample.dtype} of the shape {sample.shape}, "
                        f"not {self.dtype} of {input_shape}."
                    )
                inputs[index] = sample
                labels += label
        return Draw(inputs, labels)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Return one fixed draw of each of these inputs."""
        return self.fetch(rows, seeds=rows).inputs

    def probe(self, seed: int) -> Draw:
        """Draw a few items from all over the data set. The seed 0 gives the draw that indexing gives."""
        rows = self._probed_rows()
        return self.fetch(rows, seeds=rows + seed * self.shape[0])

    def listed_labels(self) -> np.ndarray | None:
        """Return the labels in `dataset.targets`, if a few items agree with them.

        torchvision's data sets have that list, which spares reading every input.
        """
        targets = getattr(self.dataset, "targets", None)
        if targets is None or not self.has_labels or _transforms_labels(self.dataset):
            return None
        labels = as_array(targets)
        if labels.shape[:1] != self.shape[:1]:
            return None
        if not np.array_equal(labels[self._probed_rows()], self.probe(seed=0).labels):
            return None
        return labels

    def class_names(self) -> list[str] | None:
        """Return the names that torchvision's or Hugging Face's data sets have for their labels, if any."""
        dataset = self.dataset
        while not hasattr(dataset, "classes") and hasattr(dataset, "dataset"):  # a Subset
            dataset = dataset.dataset
        class_names = None
        features = getattr(dataset, "features", None)  # Hugging Face
        if isinstance(features, Mapping) and self._keys:
            class_names = getattr(features.get(self._keys[-1]), "names", None)
        class_names = class_names or getattr(dataset, "classes", None)
        if not isinstance(class_names, list | tuple | np.ndarray) or _transforms_labels(dataset):
            return None
        return [str(name) for name in class_names]

    def _probed_rows(self) -> np.ndarray:
        return np.unique(np.linspace(0, self.shape[0] - 1, _PROBED_ITEMS).astype(int))

    def _item(self, row: int, seed: int) -> Any:
        _seed_all(seed)
        return self.dataset[row]

    def _arrays_of(self, item: Any) -> list[np.ndarray]:
        """Return an item's input and then, if it has one, its label."""
        if not self._keys:
            return [as_array(item)]
        return [as_array(item[key]) for key in self._keys]


def should_stream(datasets: Mapping[str, Items], reading: Reading) -> bool:
    """Decide whether the train split is read afresh in each epoch: as `data.stream` says, or else if it is random.

    Also warns of whatever in any split is left out or cannot be repeated.
    """
    stream = reading.config.stream
    if stream and "train" not in datasets:
        raise InputError("data.stream needs a torch data set, from a module:function or from Python.")
    is_random = {}
    for split, items in datasets.items():
        reading.leave_out(items.unused, f"of the items of {items.origin}")
        is_random[split] = _check_randomness(items, split, reading)
    if stream is not None:
        return stream
    if is_random.get("train"):
        reading.note(f"{datasets['train'].origin} is random, so it is read afresh in each epoch (data.stream=true).")
        return True
    return False


def read_split(items: Items, split: str, reading: Reading, *, is_streamed: bool) -> SourceSplit:
    """Read one draw of every item into a scratch file. Of a streamed split, only the labels are kept."""
    if is_streamed:
        listed_labels = items.listed_labels()
        if listed_labels is not None or not items.has_labels:
            return SourceSplit(items.origin, items, listed_labels)

    def read_rows(rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        numbers = range(rows.start, rows.stop)
        draw = items.fetch(numbers, seeds=numbers)
        inputs = np.empty(0) if is_streamed else draw.inputs
        if len({label.shape for label in draw.labels}) > 1:
            return inputs, None
        return inputs, np.array(draw.labels)

    kept_shape = (items.shape[0], 0) if is_streamed else items.shape
    inputs, label_chunks = decode(read_rows, kept_shape, items.dtype, reading.scratch, f"Reading {split}")
    labels = None
    if items.has_labels:
        labels = _join_labels(label_chunks)
        if labels is None and reading.needs_labels:
            raise LabelError(
                f"The labels of {items.origin} have different shapes. Multi-label targets are rows of 0 and 1."
            )
    return SourceSplit(items.origin, items if is_streamed else inputs, labels)


def _join_labels(chunks: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Join chunks of labels, or return None if their shapes differ. A chunk is None if its own labels' do."""
    arrays = [chunk for chunk in chunks if chunk is not None]
    if len(arrays) < len(chunks) or len({array.shape[1:] for array in arrays}) > 1:
        return None
    return np.concatenate(arrays)


def _check_randomness(items: Items, split: str, reading: Reading) -> bool:
    """Return whether a data set's inputs differ between draws, and warn where the user would not expect the result."""
    first, *others = [items.probe(seed) for seed in _PROBE_SEEDS]
    # Each later draw is compared with the first. The last one repeats the first one's seed.
    has_same_inputs = [np.array_equal(first.inputs, other.inputs, equal_nan=True) for other in others]
    has_same_labels = [all(map(np.array_equal, first.labels, other.labels)) for other in others]
    if reading.needs_labels and not all(has_same_labels):
        raise LabelError(f"{items.origin} draws its labels at random too, which is not supported.")

    is_random = not all(has_same_inputs)
    follows_the_seed = has_same_inputs[-1]
    if is_random and split != "train":
        reading.warn(f"{items.origin} is random, and one draw of it is kept.")
    elif is_random and reading.config.stream is False:
        reading.warn(f"{items.origin} is random, and one draw of it is kept. data.stream=true redraws it.")
    elif not follows_the_seed:
        reading.warn(
            f"{items.origin} draws from a generator of its own. Only those of random, numpy.random and torch are "
            "seeded, so the result will differ between runs, numbers of ranks and resumes."
        )
    return is_random


def _input_and_label_keys(item: Mapping[Any, Any], target_keys: Sequence[str], origin: str) -> list[Any]:
    """Return the key of a dict's input and then, if it has one, of its label."""
    input_keys = [key for key in item if names.role_of(str(key)) == "inputs"]
    if len(item) == 1:
        input_keys = list(item)
    label_keys = list(target_keys) or [key for key in item if names.role_of(str(key)) == "labels"]
    label_keys = [key for key in label_keys if key in ("label", "target")] or label_keys
    if not input_keys or len(label_keys) > 1 or not set(label_keys) <= set(item):
        raise InputError(
            f"{origin} has items with the keys {', '.join(map(str, item))}. They need one such as image or x, "
            "and at most one such as label or y, which data.target_column can name."
        )
    input_key = min(input_keys, key=lambda key: len(str(key)))  # `image`, and not `image_id`
    return [input_key, *label_keys]


def _has_entries(item: Any) -> bool:
    """Whether an item is (input, label, ...). A list may also be one input, of numbers or of rows."""
    if isinstance(item, list):
        return np.ndim(item[0]) > 0 and len(item) <= 2
    return isinstance(item, tuple)


def _transforms_labels(dataset: Any) -> bool:
    """Whether the items' labels may differ from those that the data set lists and names."""
    return getattr(dataset, "target_transform", None) is not None


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the generators that a transform may draw from, and restore them on exit."""
    with _preserve_rng():
        _seed_all(seed)
        yield


def _seed_all(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)


@contextlib.contextmanager
def _preserve_rng() -> Iterator[None]:
    """Restore Python's, NumPy's and torch's generators on exit, so that the caller's draws are as they were."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    torch_state = torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)
