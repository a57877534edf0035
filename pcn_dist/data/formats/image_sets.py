"""Reads many image files as one array for each split.

The files' headers are read first. They settle the one shape and depth that all images are brought to. An image's depth
is the type of its values: a "deep" one has more than 8 bits.

The images are then decoded into scratch files. Under `data.crop` they are only checked, since each batch reads them
anew. So a corrupt file is found before training begins, and leaving it out changes no batch's size.
"""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pcn_dist.data.decoding import decode, in_parallel, tasks
from pcn_dist.data.formats import images
from pcn_dist.data.formats.image_files import GREY_OR_RGB, ImageFiles, ImageForm
from pcn_dist.data.formats.images import Header, ImageFile
from pcn_dist.data.source_data import Reading, Samples, SourceSplit, some_of
from pcn_dist.errors import InputError


class SplitImages(NamedTuple):
    """The images of one split."""

    inputs: Samples  # [images, channels, height, width]
    kept: np.ndarray  # which of the split's files each image is

    def with_labels(self, origin: str, labels: np.ndarray | None, is_labelled: np.ndarray | None) -> SourceSplit:
        """Return the split with its labels. `labels` has one for every file, and those of corrupt files are dropped."""
        if labels is not None:
            labels = labels[self.kept]
        if is_labelled is not None:
            is_labelled = is_labelled[self.kept]
        return SourceSplit(origin, self.inputs, labels, is_labelled)


class _Tally(NamedTuple):
    """The files that share a header."""

    file_count: int
    example: str


_Tallies = dict[Header, _Tally]


class _Fault(NamedTuple):
    """A file that cannot be read."""

    row: int
    name: str
    message: str


@dataclass
class _Survey:
    """What a look at each of some files has found."""

    tallies: _Tallies = field(default_factory=dict)
    faults: list[_Fault] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)  # of each sound file, if the files were read through

    def count(self, header: Header, tally: _Tally) -> None:
        """Add some files that have this header."""
        so_far = self.tallies.get(header, _Tally(0, tally.example))
        self.tallies[header] = _Tally(so_far.file_count + tally.file_count, so_far.example)


def read_images(splits: Mapping[str, Sequence[ImageFile]], origin: str, reading: Reading) -> dict[str, SplitImages]:
    """Return each split's images: mapped from a scratch file, or under `data.crop` as `ImageFiles`.

    The training split decides the shape. A split is uint8 if all of its images are, and else float32.
    """
    config = reading.config
    reads_through = bool(config.crop or config.skip_corrupt)
    surveys = {split: _survey(files, split, reads_through=reads_through) for split, files in splits.items()}
    _refuse_or_skip_faults(surveys, origin, reading)

    tallies = {split: survey.tallies for split, survey in surveys.items()}
    trains_on_bytes = any(header.dtype == np.uint8 for header in tallies["train"])
    form = ImageForm(
        shape=_common_shape(tallies["train"], origin, reading),
        is_8_bit=trains_on_bytes and config.scale is None,
    )
    _warn_of_mixed_depths(tallies, form, reading)

    split_images = {}
    for split, survey in surveys.items():
        for header, tally in survey.tallies.items():
            form.check_channels(header.channels, tally.example)
            if header.left_out:
                reading.warn(f"Left out of {tally.file_count:,} images, such as {tally.example}: {header.left_out}.")
        all_are_bytes = all(header.dtype == np.uint8 for header in survey.tallies)
        dtype = np.dtype(np.uint8 if all_are_bytes else np.float32)
        kept = np.delete(np.arange(len(splits[split])), [fault.row for fault in survey.faults])
        files = ImageFiles(splits[split], kept, form, dtype, np.array(survey.checksums, np.uint32))
        if config.crop:
            split_images[split] = SplitImages(files, kept)
        else:
            split_images[split] = SplitImages(decode_files(files, f"Decoding {split}", reading), kept)
    return split_images


def decode_files(files: ImageFiles, title: str, reading: Reading, rows: np.ndarray | None = None) -> np.ndarray:
    """Decode the images at `rows`, or all, into a scratch file on all cores. `title` labels the progress."""
    if rows is not None:
        files = replace(files, kept=files.kept[rows])

    # `decode` takes each chunk's inputs and labels. Image files bring no labels.
    def read_rows(part: slice) -> tuple[np.ndarray, None]:
        try:
            return files[range(part.start, part.stop)], None
        except InputError as error:  # its header was sound, but its pixels are not
            raise InputError(f"{error} Or data.skip_corrupt leaves out a few such files.") from error

    return decode(read_rows, files.shape, files.dtype, reading.scratch, title)[0]


def _survey(files: Sequence[ImageFile], split: str, *, reads_through: bool) -> _Survey:
    """Read each file's header on all cores. With `reads_through`, check its pixels and take its checksum too."""

    def survey_rows(rows: slice) -> _Survey:
        part = _Survey()
        for row, file in enumerate(files[rows], start=rows.start):
            try:
                if reads_through:
                    in_memory = images.read_bytes(file)
                    header = images.read_header(in_memory)
                    images.check_pixels(in_memory)
                    part.checksums.append(zlib.crc32(in_memory.content))
                else:
                    header = images.read_header(file)
            except InputError as error:
                part.faults.append(_Fault(row, str(file), str(error)))
            else:
                part.count(header, _Tally(1, str(file)))
        return part

    whole = _Survey()
    title = f"Checking {split}" if reads_through else f"Measuring {split}"
    for part in in_parallel(survey_rows, tasks([len(files)]), title):
        whole.faults += part.faults
        whole.checksums += part.checksums
        for header, tally in part.tallies.items():
            whole.count(header, tally)
    return whole


def _refuse_or_skip_faults(surveys: Mapping[str, _Survey], origin: str, reading: Reading) -> None:
    """Name the files that cannot be read: in a warning if `data.skip_corrupt` allows so many, and else in an error."""
    faults = [fault for survey in surveys.values() for fault in survey.faults]
    if not faults:
        return
    for split, survey in surveys.items():
        if not survey.tallies:
            raise InputError(f"No image in the {split} split of {origin} can be read. {survey.faults[0].message}")
    names = [fault.name for fault in faults]
    if len(faults) <= reading.config.skip_corrupt:
        reading.warn(f"Left out, as images that cannot be read: {', '.join(names)}.")
        return
    message = faults[0].message
    if len(faults) > 1:
        message += f" These cannot be read either: {some_of(names[1:])}."
    raise InputError(f"{message} To go on without such files, set data.skip_corrupt={len(faults)}.")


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
    if set(channel_counts) <= GREY_OR_RGB:
        return (max(channel_counts), *size)
    return (channel_counts.most_common(1)[0][0], *size)


def _warn_of_mixed_depths(tallies: Mapping[str, _Tallies], form: ImageForm, reading: Reading) -> None:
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
