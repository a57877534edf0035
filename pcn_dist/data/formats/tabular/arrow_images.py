"""Reads a column of a Parquet or Arrow table that holds image files.

A cell is a file's bytes or, as Hugging Face stores it, a struct of `bytes` and `path`.
"""

import contextlib
import io
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import pyarrow as pa

from pcn_dist.data.formats.images import ImageBytes, ImageFile
from pcn_dist.data.formats.tabular.arrow_files import batches_of
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_IMAGE_MAGIC = (b"II*", b"II+", b"MM\0", b"\x89PNG", b"\xff\xd8\xff")  # how TIFF, PNG and JPEG begin


class ImageColumn(Sequence[ImageFile]):
    """The images in one column of some files. It can only be indexed by a slice.

    Their bytes are copied to one scratch file, so that any worker can reach any image.
    """

    def __init__(self, paths: Sequence[Path], column: str, reading: Reading) -> None:
        self._origin = str(paths[0])
        sizes = [np.zeros(1, np.int64)]
        with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
            for batch in batches_of(paths, [column], reading):
                contents = [_content_of(cell, batch.path) for cell in batch.columns[0].to_pylist()]
                file.writelines(contents)
                sizes.append(np.array([len(content) for content in contents], np.int64))
        self._scratch_file = Path(file.name)
        self._offsets = np.cumsum(np.concatenate(sizes))  # of each image, and last of the file's end
        if len(self) == 0:
            raise InputError(f"{paths[0]} has no rows.")

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, rows: Any) -> Any:
        images = []
        with self._scratch_file.open("rb") as file:
            file.seek(self._offsets[rows.start])
            for row in range(len(self))[rows]:
                content = file.read(self._offsets[row + 1] - self._offsets[row])
                images.append(ImageBytes(f"{self._origin}, row {row}", content))
        return images


def image_columns(schema: Any, path: Path, reading: Reading) -> list[str]:
    """Return the names of a file's columns that hold images. Bytes may also be a checksum, so the first cell tells."""
    candidates = [field.name for field in schema if may_hold_images(field.type)]
    return [name for name in candidates if _is_image(_first_filled_cell(path, name, reading))]


def may_hold_images(arrow_type: Any) -> bool:
    if pa.types.is_struct(arrow_type):
        return arrow_type.get_field_index("bytes") >= 0
    return pa.types.is_binary(arrow_type) or pa.types.is_large_binary(arrow_type)


def _first_filled_cell(path: Path, column: str, reading: Reading) -> Any:
    for batch in batches_of([path], [column], reading):
        for cell in batch.columns[0].to_pylist():
            if cell is not None:
                return cell
    return None


def _is_image(cell: Any) -> bool:
    if not isinstance(cell, bytes):
        return cell is not None  # Hugging Face's struct
    with contextlib.suppress(OSError, ValueError, SyntaxError), PIL.Image.open(io.BytesIO(cell)):
        return True
    return cell.startswith(_IMAGE_MAGIC)  # a damaged image, or a TIFF that is beyond Pillow


def _content_of(cell: Any, table_path: Path) -> bytes:
    """Return the bytes in a cell, or else those of the file that it names, relative to the table."""
    if isinstance(cell, dict):
        if cell.get("bytes") is not None:
            return cell["bytes"]
        if cell.get("path"):
            image_path = table_path.parent / cell["path"]
            if image_path.is_file():
                return image_path.read_bytes()
    elif cell is not None:
        return cell
    raise InputError(
        f"{table_path} has a row with no image, or with one that is only a path to a missing file: {cell}."
    )
