"""The bundled digits, still and moving.

`digits.npz` holds the 1,797 images of "Optical Recognition of Handwritten Digits" (E. Alpaydin and C. Kaynak,
1998, UCI Machine Learning Repository, CC BY 4.0) that scikit-learn carries. Every fifth image of each class is
a test image.
"""

from pathlib import Path

import numpy as np

from pcn_dist.data.source_data import SourceData, SourceSplit

_WHITE = 16
_SIDE, _CANVAS, _FRAMES = 8, 16, 8
_SEQUENCES_PER_DIGIT = 8


def digits() -> SourceData:
    with np.load(Path(__file__).with_name("digits.npz")) as arrays:
        splits = {s: SourceSplit("digits", arrays[f"x_{s}"], arrays[f"y_{s}"]) for s in ("train", "test")}
    return SourceData(splits, white=_WHITE, is_still=True)


def moving_digits() -> SourceData:
    """Digits that glide diagonally, a pixel a frame, and bounce off the edges. No test digit is trained on."""
    random = np.random.RandomState(0)  # unlike a Generator's, its stream never changes
    splits = {}
    for name, still in digits().splits.items():
        rows = np.tile(np.arange(still.inputs.shape[0]), _SEQUENCES_PER_DIGIT)
        room = _CANVAS - _SIDE
        # Going round a loop of twice the room, folded in half, is bouncing.
        around = random.randint(2 * room, size=(len(rows), 1, 2)) + np.arange(_FRAMES)[:, None]
        corners = np.abs(around % (2 * room) - room)
        frames = np.zeros((len(rows), _FRAMES, _CANVAS, _CANVAS), np.uint8)
        for sequence, digit, path in zip(frames, still.inputs[rows], corners, strict=True):
            for frame, (top, left) in zip(sequence, path, strict=True):
                frame[top : top + _SIDE, left : left + _SIDE] = digit
        splits[name] = SourceSplit("moving-digits", frames, np.asarray(still.labels)[rows])
    return SourceData(splits, white=_WHITE)
