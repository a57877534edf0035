"""A column of a Parquet or Arrow table that holds image files."""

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


def holds_images(path: Path, column: str, reading: Reading) -> bool:
    """Bytes may also be a checksum."""
    cells = (
        cell for _, (own,) in batches_of([path], [column], reading) for cell in own.to_pylist() if cell is not None
    )
    if not isinstance(cell := next(cells, None), bytes):
        return cell is not None
    with contextlib.suppress(OSError, ValueError, SyntaxError), PIL.Image.open(io.BytesIO(cell)):
        return True
    return cell.startswith((b"II*", b"II+", b"MM\0", b"\x89PNG", b"\xff\xd8\xff"))


class Images(Sequence[ImageFile]):
    """The bytes are copied to one scratch file, so that any worker can reach any image."""

    def __init__(self, paths: Sequence[Path], column: str, reading: Reading) -> None:
        self.origin, sizes = str(paths[0]), [np.zeros(1, np.int64)]
        with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
            for path, (cells,) in batches_of(paths, [column], reading):
                sizes.append(np.array([file.write(_content(cell, path)) for cell in cells.to_pylist()], np.int64))
        self.name, self.ends = file.name, np.cumsum(np.concatenate(sizes))
        if not len(self):
            raise InputError(f"{paths[0]} has no rows.")

    def __len__(self) -> int:
        return len(self.ends) - 1

    def __getitem__(self, rows: Any) -> Any:
        with Path(self.name).open("rb") as file:
            file.seek(self.ends[rows.start])
            numbers = range(len(self))[rows]
            return [ImageBytes(f"{self.origin}, row {n}", file.read(self.ends[n + 1] - self.ends[n])) for n in numbers]


def _content(cell: Any, table: Path) -> bytes:
    content = cell.get("bytes") if isinstance(cell, dict) else cell
    if content is None and isinstance(cell, dict) and cell.get("path") and (table.parent / cell["path"]).is_file():
        return (table.parent / cell["path"]).read_bytes()
    if content is None:
        raise InputError(f"{table} has a row with no image, or with one that is only a path to a missing file: {cell}.")
    return content


def is_image(kind: Any) -> bool:
    return pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0
