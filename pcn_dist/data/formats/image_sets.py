"""Many images as one array: the shape and depth that they are brought to, and their decoding."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.decoding import decode, in_parallel, tasks
from pcn_dist.data.formats import images
from pcn_dist.data.formats.images import File, Header
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError


@dataclass(frozen=True)
class ImageForm:
    """With `is_8_bit`, a deeper image is brought to the range 0..255 of the others."""

    shape: tuple[int, ...]
    is_8_bit: bool

    def read(self, file: File) -> np.ndarray:
        values = images.read_image(file)
        if len(values) != self.shape[0] and {len(values), self.shape[0]} != {1, 3}:
            raise InputError(f"{file} has {len(values)} channels or pages, but the other images have {self.shape[0]}.")
        if values.dtype != np.uint8:
            is_unit = values.dtype.kind == "f" and values.max() <= 2
            white = 65535 if values.dtype.kind == "u" and values.itemsize == 2 else 1 if is_unit else 255
            values = (values * (255 / white) if self.is_8_bit else values).astype(np.float32)
        return images.conform(values, self.shape)


def decode_images(splits: Mapping[str, Sequence[File]], origin: str, reading: Reading) -> dict[str, np.ndarray]:
    found = {name: _headers(files, f"Measuring {name}") for name, files in splits.items()}
    depths = {header.dtype: example for kinds in found.values() for header, (_, example) in kinds.items()}
    has_bytes = any(header.dtype == np.uint8 for header in found["train"])
    form = ImageForm(_shape(found["train"], origin, reading), has_bytes and reading.config.scale is None)
    if len(depths) > 1 and np.dtype(np.uint8) in depths and reading.config.scale is None:
        listed = ", ".join(f"{dtype} ({example})" for dtype, example in depths.items())
        treatment = "The deeper ones are brought to 0..255" if form.is_8_bit else "All keep their values"
        reading.warn(f"The images have different depths: {listed}. {treatment}; data.scale sets one scale for all.")
    decoded = {}
    for name, files in splits.items():
        for header, (count, example) in found[name].items():
            if header.loss:
                reading.warn(f"Left out of {count:,} images, such as {example}: {header.loss}.")
        dtype = np.dtype(np.uint8 if all(header.dtype == np.uint8 for header in found[name]) else np.float32)
        decoded[name], _ = decode(
            _reader(form, files), (len(files), *form.shape), dtype, reading.scratch, f"Decoding {name}"
        )
    return decoded


def _reader(form: ImageForm, files: Sequence[File]) -> Callable[[slice], tuple[np.ndarray, None]]:
    return lambda rows: (np.stack([form.read(file) for file in files[rows]]), None)


def _headers(files: Sequence[File], title: str) -> dict[Header, tuple[int, str]]:
    """How many have each header, and one that does."""

    def count(rows: slice) -> list[tuple[Header, int, str]]:
        own = files[rows]
        headers = [images.read_header(file) for file in own]
        return [(header, times, str(own[headers.index(header)])) for header, times in Counter(headers).items()]

    found: dict[Header, tuple[int, str]] = {}
    for part in in_parallel(count, tasks([len(files)]), title):
        for header, times, example in part:
            before, example = found.get(header, (0, example))
            found[header] = (before + times, example)
    return found


def _shape(found: Mapping[Header, tuple[int, str]], origin: str, reading: Reading) -> tuple[int, ...]:
    sizes, channels = Counter[tuple[int, int]](), Counter[int]()
    for header, (count, _) in found.items():
        sizes[header.size] += count
        channels[header.channels] += count
    size = reading.config.size or sizes.most_common(1)[0][0]
    if len(sizes) > 1 and not reading.config.size:
        reading.note(
            f"The images have {len(sizes)} sizes. All are brought to the commonest, {size[0]} x {size[1]}; "
            "data.image_size sets another."
        )
    images.check_size(size, origin)
    return (max(channels) if set(channels) <= {1, 3} else channels.most_common(1)[0][0], *size)
