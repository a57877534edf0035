"""The bundled digits, as still images and as short sequences of frames.

`digits.npz` holds the 1,797 images of "Optical Recognition of Handwritten Digits" (E. Alpaydin and C. Kaynak,
1998, UCI Machine Learning Repository, CC BY 4.0) that scikit-learn carries. Every fifth image of each class is
a test image.
"""

from pathlib import Path

import numpy as np

from pcn_dist.data.source_data import SourceData, SourceSplit

_WHITE = 16  # the value of the brightest pixel
_DIGIT_SIDE = 8
_FRAME_SIDE = 16
_FRAMES = 8
_SEQUENCES_PER_DIGIT = 8


def digits() -> SourceData:
    """Return the digits as images of 8 x 8 pixels."""
    splits = {}
    with np.load(Path(__file__).with_name("digits.npz")) as arrays:
        for split in ("train", "test"):
            splits[split] = SourceSplit("digits", arrays[f"x_{split}"], arrays[f"y_{split}"])
    return SourceData(splits, white=_WHITE, is_still=True)


def moving_digits() -> SourceData:
    """Return sequences in which a digit glides diagonally, a pixel a frame, and bounces off the edges.

    Each split moves its own digits, so no test digit is trained on.
    """
    random = np.random.RandomState(0)  # unlike a Generator's, its stream never changes
    splits = {}
    for split, still in digits().splits.items():
        rows = np.tile(np.arange(still.inputs.shape[0]), _SEQUENCES_PER_DIGIT)
        paths = _bouncing_paths(len(rows), random)
        sequences = np.zeros((len(rows), _FRAMES, _FRAME_SIDE, _FRAME_SIDE), np.uint8)
        for sequence, digit, path in zip(sequences, still.inputs[rows], paths, strict=True):
            for frame, (top, left) in zip(sequence, path, strict=True):
                frame[top : top + _DIGIT_SIDE, left : left + _DIGIT_SIDE] = digit
        splits[split] = SourceSplit("moving-digits", sequences, np.asarray(still.labels)[rows])
    return SourceData(splits, white=_WHITE)


def _bouncing_paths(count: int, random: np.random.RandomState) -> np.ndarray:
    """Return [count, frames, 2]: where a digit's top left corner is in each frame."""
    room = _FRAME_SIDE - _DIGIT_SIDE
    # Going round a loop of twice the room, folded in half, is bouncing.
    loop = 2 * room
    first_positions = random.randint(loop, size=(count, 1, 2))
    positions = (first_positions + np.arange(_FRAMES)[:, None]) % loop
    return np.abs(positions - room)
