"""Decides by what number new inputs are divided, so that they have the scale of the training data.

That number is called the *white*, as it is for pixels: the value in a source that stands for 1, such as 255. A run
stores the white of its training data, or None if those were fed as they were. New inputs may follow another
convention, so unless `data.scale` is set, theirs is guessed, with a warning where the guess is in doubt.
"""

import logging

import numpy as np

from pcn_dist.data import scale
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.source_data import Samples

log = logging.getLogger(__name__)

_WHITE_OF_8_BITS = 255
_WHITE_OF_16_BITS = 65535
# A warning names its file near the start, so this many of its last characters tell its kind.
_WARNING_TAIL = 40


class InputScale:
    """Finds the white of new inputs for a run that was `trained_on` data of this description."""

    def __init__(self, trained_on: Description, config: DataConfig) -> None:
        self._trained_on = trained_on
        self._is_configured = config.scale is not None
        self._configured_white = None if isinstance(config.scale, str) else config.scale  # "none" is a string
        self._kinds_warned_of: set[str] = set()

    def whites_of_samples(self, samples: Samples, origin: str) -> np.ndarray:
        """Return the white of each sample, in which no other sample has a say. `origin` names them in messages."""
        trained_on = self._trained_on
        is_guess = not self._is_configured
        usual_white = trained_on.white if is_guess else self._configured_white
        whites = np.full(samples.shape[0], usual_white or 1, np.float32)

        if is_guess and trained_on.white is not None:
            guesses = scale.whites_of(samples, trained_on)  # 0 for a blank sample, which fits any scale
            whites = np.where(guesses > 0, guesses, whites)
            distinct = np.unique(guesses[guesses > 0])
            if len(distinct) > 1:
                readings = " and ".join(f"0..{white:g} for {(guesses == white).sum():,}" for white in distinct)
                self.warn(f"The scale of {origin} is taken to be {readings}. data.scale sets one scale for all.")
            elif doubt := scale.doubt_about_new(samples, float(whites[0]), trained_on, origin):
                self.warn(doubt)
        scale.check_range(samples, whites, trained_on, origin, is_guess, self.warn)
        self._warn_if_not_standardised(samples, origin)
        return whites

    def _warn_if_not_standardised(self, samples: Samples, origin: str) -> None:
        """Warn of plain pixels for a run whose images were standardised before it saw them. No scale mends that."""
        trained_on = self._trained_on
        low, high = trained_on.usual_range
        if not trained_on.is_image or trained_on.white is not None or low >= 0:
            return
        if scale.survey(samples, origin).low >= 0:
            self.warn(
                f"{origin} looks like plain pixels, but the training images ran from {low:.3g} to {high:.3g}. "
                "If they were standardised, do the same to new inputs: data.scale cannot."
            )

    def white_of_image(self, pixels: np.ndarray, path: str) -> float:
        """Return the white of an image file. Its dtype counts for more than an array's does: uint8 suggests 255."""
        trained_on = self._trained_on
        has_8_bits = pixels.dtype == np.uint8
        # A `data.scale` that only repeats the white of the training arrays says nothing about image files.
        obeys_config = self._is_configured and (
            trained_on.from_image_files or self._configured_white != trained_on.white
        )

        if trained_on.is_deep and not obeys_config and (not has_8_bits or trained_on.white != 1):
            # The training files had more than 8 bits, and this one is read as they were.
            white = trained_on.white or 1
            is_guess = trained_on.white is None
            scale.check_range(pixels[None], np.full(1, white), trained_on, path, is_guess, self.warn)
            return white
        if trained_on.white is not None:
            if has_8_bits and not obeys_config:
                is_like_training_files = trained_on.from_image_files and pixels.max() <= trained_on.white
                return trained_on.white if is_like_training_files else _WHITE_OF_8_BITS
            if pixels.dtype == np.uint16 and not self._is_configured and pixels.max() > _WHITE_OF_8_BITS:
                self.warn(f"{path} is taken for a 16-bit picture of 0..65535. If it has another scale, set data.scale.")
                return _WHITE_OF_16_BITS
        return self.whites_of_samples(pixels[None], path)[0]

    def warn(self, message: str) -> None:
        """Log a warning once for each kind, and not once for each file."""
        kind = message[-_WARNING_TAIL:]
        if kind not in self._kinds_warned_of:
            self._kinds_warned_of.add(kind)
            log.warning(message)
