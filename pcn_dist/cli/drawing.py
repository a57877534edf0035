"""`pcn-dist generate`: writes what a generative model draws, as a picture (.png) or as an array (.npy)."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pcn_dist.api import answers
from pcn_dist.api.new_inputs import NewInputs
from pcn_dist.api.stored_run import StoredRun
from pcn_dist.data.description import Description
from pcn_dist.data.formats import images
from pcn_dist.errors import InputError
from pcn_dist.files import durable
from pcn_dist.runs.report.grid import grid_png

_MAX_COLUMNS = 10
_MAX_INPUTS_IN_PICTURE = 100
_HALVES = ("top", "bottom", "left", "right")
_GREY = 0.5  # shown where a mask hides the input
_EIGHT_BIT_WHITE = 255

log = logging.getLogger(__name__)


def check_output(path: Path) -> None:
    """Raise unless `path` names a format that can be written. Call this before the slow work."""
    if path.suffix.lower() not in (".png", ".npy"):
        raise InputError(f"The output {path} must be a .png or an .npy.")


def draw_classes(run: StoredRun, classes: Sequence[str] | None, samples: int, seed: int, output: Path) -> None:
    """Draw `samples` of each of `classes`, or of all classes. A picture has a column for each class."""
    generated = answers.generate(run, classes, samples, seed)
    is_one_class = len(generated) == samples
    if _is_array(output) or is_one_class:
        _write(run, [generated], output)
    else:
        by_class = generated.unflatten(0, (-1, samples))
        _write(run, by_class.unbind(1), output)


def draw_reconstructions(run: StoredRun, path: Path, output: Path) -> None:
    """Draw each input in `path` above the model's reconstruction of it."""
    inputs = _read_inputs(run, path, output)
    _write(run, [_originals(run, inputs), answers.reconstruct(run, inputs)], output)


def draw_completions(run: StoredRun, path: Path, mask: str, output: Path) -> None:
    """Draw each image in `path`, below it what `mask` leaves of it, and below that the model's completion."""
    description = run.experiment.description
    if not description.is_image:
        raise InputError("--complete needs a run that was trained on images.")
    inputs = _read_inputs(run, path, output)
    hidden = _read_mask(mask, description.shape[1:])
    completed = answers.complete(run, inputs, hidden)
    originals = _originals(run, inputs)
    _write(run, [originals, originals.masked_fill(hidden, _GREY), completed], output)


def _is_array(output: Path) -> bool:
    return output.suffix.lower() == ".npy"


def _read_inputs(run: StoredRun, path: Path, output: Path) -> NewInputs:
    """Return the inputs in `path`, or as many of them as `output` can show."""
    inputs = run.read(path)
    if _is_array(output) or len(inputs) <= _MAX_INPUTS_IN_PICTURE:
        return inputs
    log.info(f"Drawing the first {_MAX_INPUTS_IN_PICTURE} of {len(inputs)} inputs. An .npy output holds them all.")
    return NewInputs(inputs.names[:_MAX_INPUTS_IN_PICTURE], inputs.read)


def _originals(run: StoredRun, inputs: NewInputs) -> Tensor:
    """Return the inputs as the model sees them, in the units of the data."""
    return run.map(inputs, lambda batch, noise: run.to_data(batch))


def _read_mask(mask: str, size: tuple[int, ...]) -> Tensor:
    """Return a tensor of `size` that is True where `mask` hides an image. `mask` names a half, or an image file."""
    if mask in _HALVES:
        axis = 0 if mask in ("top", "bottom") else 1
        in_second_half = torch.from_numpy(np.indices(size)[axis] >= size[axis] // 2)
        return in_second_half if mask in ("bottom", "right") else ~in_second_half

    if not Path(mask).is_file():
        raise InputError(f"--mask must be one of {', '.join(_HALVES)}, or an image, not {mask}.")
    grey = images.conform(images.read_image(mask).astype(np.float32), (1, *size))[0]
    is_eight_bit = 1 < grey.max() <= _EIGHT_BIT_WHITE
    # A pixel is hidden if it is nearer to white than to black. Outside 8 bits, white is the brightest pixel.
    white = _EIGHT_BIT_WHITE if is_eight_bit else grey.max()
    return torch.from_numpy(grey > white / 2)


def _write(run: StoredRun, rows: Sequence[Tensor], output: Path) -> None:
    """Write `rows`, each of [samples, ...]. A picture shows them one above another, and an array holds the last."""
    description = run.experiment.description
    if not _is_array(output) and not description.is_image:
        raise InputError("The run's samples are not images. Give an .npy as --output.")
    if not output.parent.is_dir():
        raise InputError(f"The folder {output.parent} does not exist.")
    with durable(output) as file:
        if _is_array(output):
            np.save(file, rows[-1].numpy())
        else:
            file.write(_picture(rows, description))


def _picture(rows: Sequence[Tensor], description: Description) -> bytes:
    """Return a PNG of rows of images. Long rows wrap together into bands, and each sequence has a band of its own."""
    columns = min(len(rows[0]), _MAX_COLUMNS)
    if description.sequences:
        columns = rows[0].shape[1]  # the frames of one sequence
    tiles = torch.stack(list(rows)).reshape(len(rows), -1, *description.shape)
    blank_count = -tiles.shape[1] % columns  # fills up the last band
    blanks = tiles.new_ones(len(rows), blank_count, *description.shape)
    bands = torch.cat([tiles, blanks], dim=1).split(columns, dim=1)
    return grid_png(torch.cat(bands).numpy(), is_pixels=description.white is not None)
