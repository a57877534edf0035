"""Caches image files as a list of them, with no decoded copy. This is how `data.crop` keeps files.

A split's list is `<split>-files.bin`, which holds the files' paths end to end, with `<split>-offsets.npy` to tell them
apart. Images out of an archive or a table have no lasting path, so it holds their encoded bytes instead.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from pcn_dist.data.decoding import decode
from pcn_dist.data.description import Description
from pcn_dist.data.formats import images
from pcn_dist.data.formats.image_files import ImageFiles, ImageForm
from pcn_dist.data.formats.images import ImageBytes, ImageFile
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.split_files import save_array, stream_sample, with_statistics
from pcn_dist.data.splits import Selection
from pcn_dist.data.targets import Targets
from pcn_dist.files import durable


class ImageList:
    """One split's list in a cache entry. It is mapped into memory, so that forked workers share it."""

    def __init__(self, folder: Path, split: str) -> None:
        self._path = folder / f"{split}-files.bin"
        self._entries = np.memmap(self._path, np.uint8, mode="r")
        self._offsets = np.load(folder / f"{split}-offsets.npy", mmap_mode="r")
        record = json.loads((folder / f"{split}-files.json").read_text())
        self._holds_paths = record["holds_paths"]
        self._form = ImageForm(tuple(record["shape"]), record["is_8_bit"])
        self._white = record["white"] or 1
        self._as_bytes = record["as_bytes"]

    @staticmethod
    def exists(folder: Path, split: str) -> bool:
        """Whether an entry has a list for this split."""
        return (folder / f"{split}-files.bin").exists()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self._offsets) - 1, *self._form.shape

    def read_whole(self, row: int) -> Image.Image | np.ndarray:
        """Decode one image, at its own size and with its own values."""
        entry = self._entries[self._offsets[row] : self._offsets[row + 1]].tobytes()
        if self._holds_paths:
            return self._form.read_whole(os.fsdecode(entry))
        return self._form.read_whole(ImageBytes(f"{self._path}, image {row}", entry))

    def rescale(self, crops: np.ndarray) -> np.ndarray:
        """Return crops of the images as the cache would hold them: as bytes, or as float32 with white at 1."""
        if self._as_bytes:
            return crops
        return crops.astype(np.float32) / np.float32(self._white)


def write_image_lists(
    description: Description,
    readers: Mapping[str, Inputs],
    targets: Targets,
    selections: Mapping[str, Selection],
    folder: Path,
    scratch: Path,
) -> Description:
    """Like `split_files.write_splits`, for readers of `ImageFiles`. Files below `scratch` will not last.

    The statistics come from a sample. The fingerprint has each file's checksum but not its path, so a run also
    resumes on a copy of its data.
    """
    digest = hashlib.sha256(json.dumps(["image files", targets.names, description.shape]).encode())
    for split, selection in sorted(selections.items()):
        reader = readers[selection.source_split]
        files = reader.samples
        assert isinstance(files, ImageFiles)
        labels = selection.labels(targets)
        digest.update(split.encode() + labels.tobytes() + files.checksums[selection.rows].tobytes())
        save_array(folder / f"{split}-labels.npy", labels)

        first_file = files.file_at(0)
        holds_paths = isinstance(first_file, str) and not Path(first_file).is_relative_to(scratch)
        offsets = np.zeros(len(selection.rows) + 1, np.int64)
        with durable(folder / f"{split}-files.bin") as output:
            for number, row in enumerate(selection.rows):
                entry = _entry_of(files.file_at(row), as_path=holds_paths)
                output.write(entry)
                offsets[number + 1] = offsets[number] + len(entry)
        save_array(folder / f"{split}-offsets.npy", offsets)

        record = {
            "holds_paths": holds_paths,
            "shape": files.form.shape,
            "is_8_bit": files.form.is_8_bit,
            "white": reader.white,
            "as_bytes": reader.as_bytes,
        }
        with durable(folder / f"{split}-files.json") as output:
            output.write(json.dumps(record).encode())

    train = selections["train"]
    sample_rows = train.rows[stream_sample(len(train.rows))]
    train_reader = readers[train.source_split]
    sample, _ = decode(
        lambda part: (train_reader.read(sample_rows[part]), None),
        shape=(len(sample_rows), *description.shape),
        dtype=np.dtype(np.uint8 if train_reader.as_bytes else np.float32),
        scratch=scratch,
        title="Taking statistics",
    )
    description = with_statistics(description, sample, targets, train)
    return replace(description, fingerprint=digest.hexdigest())


def _entry_of(file: ImageFile, *, as_path: bool) -> bytes:
    if as_path:
        return os.fsencode(str(file))
    return images.read_bytes(file).content
