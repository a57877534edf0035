"""Decodes many images into one array for each split.

The files' headers are read first. They settle the one shape and depth that all images are brought to. An image's depth
is the type of its values: a "deep" one has more than 8 bits.
"""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcn_dist.data.decoding import decode, in_parallel, tasks
from pcn_dist.data.formats import images
from pcn_dist.data.formats.images import Header, ImageFile
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_GREY_OR_RGB = {1, 3}  # the numbers of channels that can be converted into each other
_UNIT_RANGE_LIMIT = 2  # floats up to this are taken to have white at 1


class _Tally(NamedTuple):
    """The files that share a header."""

    file_count: int
    example: str


_Tallies = dict[Header, _Tally]


@dataclass(frozen=True)
class _ImageForm:
    """What every image of a data set is brought to."""

    shape: tuple[int, ...]  # [channels, height, width]
    is_8_bit: bool  # whether a deep image is rescaled to the 0..255 of the others

    def read_rows(self, files: Sequence[ImageFile], rows: slice) -> tuple[np.ndarray, None]:
        """Return a range of the files as one array, in the way that `decode` asks for."""
        return np.stack([self._read(file) for file in files[rows]]), None

    def _read(self, file: ImageFile) -> np.ndarray:
        pixels = images.read_image(file)
        channels = len(pixels)
        if channels != self.shape[0] and {channels, self.shape[0]} != _GREY_OR_RGB:
            raise InputError(f"{file} has {channels} channels or pages, but the other images have {self.shape[0]}.")
        if pixels.dtype != np.uint8:
            if self.is_8_bit:
                pixels = pixels * (255 / _white_of(pixels))
            pixels = pixels.astype(np.float32)
        return images.conform(pixels, self.shape)


def decode_images(splits: Mapping[str, Sequence[ImageFile]], origin: str, reading: Reading) -> dict[str, np.ndarray]:
    """Return each split's images as [images, channels, height, width], mapped from a scratch file.

    The training split decides the shape. A split is uint8 if all of its images are, and else float32.
    """
    tallies = {split: _tally_headers(files, f"Measuring {split}") for split, files in splits.items()}
    trains_on_bytes = any(header.dtype == np.uint8 for header in tallies["train"])
    form = _ImageForm(
        shape=_common_shape(tallies["train"], origin, reading),
        is_8_bit=trains_on_bytes and reading.config.scale is None,
    )
    _warn_of_mixed_depths(tallies, form, reading)

    decoded = {}
    for split, files in splits.items():
        for header, tally in tallies[split].items():
            if header.left_out:
                reading.warn(f"Left out of {tally.file_count:,} images, such as {tally.example}: {header.left_out}.")
        all_are_bytes = all(header.dtype == np.uint8 for header in tallies[split])
        dtype = np.dtype(np.uint8 if all_are_bytes else np.float32)
        read_rows = functools.partial(form.read_rows, files)
        decoded[split], _ = decode(read_rows, (len(files), *form.shape), dtype, reading.scratch, f"Decoding {split}")
    return decoded


def _white_of(pixels: np.ndarray) -> int:
    """Guess the value of white in a deep image."""
    if pixels.dtype.kind == "u" and pixels.itemsize == 2:
        return 65535
    if pixels.dtype.kind == "f" and pixels.max() <= _UNIT_RANGE_LIMIT:
        return 1
    return 255


def _tally_headers(files: Sequence[ImageFile], title: str) -> _Tallies:
    """Read all headers on all cores, and count the files that have each. `title` labels the progress."""

    def tally_rows(rows: slice) -> _Tallies:
        some_files = files[rows]
        headers = [images.read_header(file) for file in some_files]
        tallies = {}
        for header, count in Counter(headers).items():
            tallies[header] = _Tally(count, example=str(some_files[headers.index(header)]))
        return tallies

    totals: _Tallies = {}
    for tallies in in_parallel(tally_rows, tasks([len(files)]), title):
        for header, tally in tallies.items():
            so_far = totals.get(header, _Tally(0, tally.example))
            totals[header] = _Tally(so_far.file_count + tally.file_count, so_far.example)
    return totals


def _common_shape(tallies: _Tallies, origin: str, reading: Reading) -> tuple[int, ...]:
    """Return [channels, height, width]: the commonest, except that `data.image_size` wins, and RGB wins over grey."""
    sizes: Counter[tuple[int, int]] = Counter()
    channel_counts: Counter[int] = Counter()
    for header, tally in tallies.items():
        sizes[header.size] += tally.file_count
        channel_counts[header.channels] += tally.file_count

    size = reading.config.size
    if not size:
        size = sizes.most_common(1)[0][0]
        if len(sizes) > 1:
            reading.note(
                f"The images have {len(sizes)} sizes. All are brought to the commonest, {size[0]} x {size[1]}; "
                "data.image_size sets another."
            )
    images.check_size(size, origin)
    if set(channel_counts) <= _GREY_OR_RGB:
        return (max(channel_counts), *size)
    return (channel_counts.most_common(1)[0][0], *size)


def _warn_of_mixed_depths(tallies: Mapping[str, _Tallies], form: _ImageForm, reading: Reading) -> None:
    """Warn if 8-bit images stand beside deep ones, and `data.scale` does not say how they compare."""
    example_by_dtype = {}
    for split_tallies in tallies.values():
        for header, tally in split_tallies.items():
            example_by_dtype[header.dtype] = tally.example
    is_mixed = len(example_by_dtype) > 1 and np.dtype(np.uint8) in example_by_dtype
    if is_mixed and reading.config.scale is None:
        listed = ", ".join(f"{dtype} ({example})" for dtype, example in example_by_dtype.items())
        treatment = "The deeper ones are brought to 0..255" if form.is_8_bit else "All keep their values"
        reading.warn(f"The images have different depths: {listed}. {treatment}; data.scale sets one scale for all.")
