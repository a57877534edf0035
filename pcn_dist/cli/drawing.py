"""The `generate` command's pictures."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pcn_dist.api import answers
from pcn_dist.api.new_inputs import NewInputs
from pcn_dist.api.stored_run import StoredRun
from pcn_dist.data.formats import images
from pcn_dist.errors import InputError
from pcn_dist.files import durable
from pcn_dist.runs.report.grid import grid_png

_COLUMNS = 10
_MOST_IN_A_PICTURE = 100
_HALVES = {"top": (0, 0), "bottom": (0, 1), "left": (1, 0), "right": (1, 1)}  # the axis, and which half

log = logging.getLogger(__name__)


def check_output(path: Path) -> Path:
    if path.suffix.lower() not in (".png", ".npy"):
        raise InputError(f"The output {path} must be a .png or an .npy.")
    return path


def draw_classes(run: StoredRun, classes: Sequence[str] | None, samples: int, seed: int, output: Path) -> None:
    """A picture has a column for each class."""
    drawn = answers.generate(run, classes, samples, seed)
    if output.suffix.lower() == ".npy" or len(drawn) == samples:
        _write(run, [drawn], output)
    else:
        _write(run, list(drawn.unflatten(0, (-1, samples)).unbind(1)), output)


def draw_reconstructions(run: StoredRun, inputs: Path, output: Path) -> None:
    given = _limited(run.read(inputs), output)
    _write(run, [_originals(run, given), answers.reconstruct(run, given)], output)


def draw_completions(run: StoredRun, inputs: Path, mask: str, output: Path) -> None:
    description = run.experiment.description
    if not description.is_image:
        raise InputError("--complete needs a run that was trained on images.")
    given, hidden = _limited(run.read(inputs), output), _read_mask(mask, description.shape[1:])
    completed, originals = answers.complete(run, given, hidden), _originals(run, given)
    _write(run, [originals, originals.masked_fill(hidden, 0.5), completed], output)


def _read_mask(mask: str, size: tuple[int, ...]) -> Tensor:
    if mask in _HALVES:
        axis, half = _HALVES[mask]
        return torch.from_numpy((np.indices(size)[axis] >= size[axis] // 2) == half)
    if not Path(mask).is_file():
        raise InputError(f"--mask must be one of {', '.join(_HALVES)}, or an image, not {mask}.")
    values = images.conform(images.read_image(mask).astype(np.float32), (1, *size))[0]
    return torch.from_numpy(values > (values.max() / 2 if values.max() > 255 or values.max() <= 1 else 127.5))


def _limited(given: NewInputs, output: Path) -> NewInputs:
    if output.suffix.lower() == ".npy" or len(given) <= _MOST_IN_A_PICTURE:
        return given
    log.info(f"Drawing the first {_MOST_IN_A_PICTURE} of {len(given)} inputs. An .npy output holds them all.")
    return NewInputs(given.names[:_MOST_IN_A_PICTURE], given.read)


def _originals(run: StoredRun, given: NewInputs) -> Tensor:
    return run.map(given, lambda x, noise: run.to_data(x))


def _write(run: StoredRun, rows: Sequence[Tensor], output: Path) -> None:
    """A picture has each sample's `rows` one above another. An array has only the last."""
    description = run.experiment.description
    is_array = output.suffix.lower() == ".npy"
    if not is_array and not description.is_image:
        raise InputError("The run's samples are not images. Give an .npy as --output.")
    if not output.parent.is_dir():
        raise InputError(f"The folder {output.parent} does not exist.")
    with durable(output) as file:
        if is_array:
            np.save(file, rows[-1].numpy())
            return
        columns = rows[0].shape[1] if description.sequences else min(len(rows[0]), _COLUMNS)
        tiles = torch.stack(list(rows)).reshape(len(rows), -1, *description.shape)
        blanks = tiles.new_ones(len(rows), -tiles.shape[1] % columns, *description.shape)
        bands = torch.cat([tiles, blanks], dim=1).split(columns, dim=1)
        file.write(grid_png(torch.cat(bands).numpy(), is_pixels=description.white is not None))
