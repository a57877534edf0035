"""Random choices that depend on the seed and the position in the run, never on the rank."""

import math
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

_NOISE_BLOCK = 64
_ROUNDS = 6


class Purpose(IntEnum):
    """Separate streams. Stored runs depend on these numbers."""

    ORDER = 0
    VALIDATION = 1
    AUGMENTATION = 2
    TRAINING_NOISE = 3
    TEST_NOISE = 4
    NUDGE = 5
    AUDIT = 6
    INFERENCE = 7
    STREAM = 8
    GENERATION = 9
    DROPOUT = 10


def generator(seed: int, purpose: Purpose, *position: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(purpose, *position))))


def shuffled(positions: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """These entries of a random permutation of `count` things, which is never held in memory.

    A Feistel network permutes a power of four. Repeating it until a value lands below `count` permutes those.
    """
    keys = random.bit_generator.random_raw(_ROUNDS)
    bits = np.uint64(max((count - 1).bit_length() + 1, 8) // 2)
    mask = (np.uint64(1) << bits) - np.uint64(1)
    values, todo = positions.astype(np.uint64), np.arange(len(positions))
    while len(todo):
        left, right = values[todo] >> bits, values[todo] & mask
        for key in keys:
            left, right = right, left ^ (_scramble(right + key) & mask)
        values[todo] = (left << bits) | right
        todo = todo[values[todo] >= count]
    return values.astype(np.int64)


def noise(
    shapes: Mapping[str, tuple[int, ...]], rows: slice, seed: int, purpose: Purpose, *position: int
) -> dict[str, np.ndarray]:
    """N(0, 1) values of each shape for these rows. Blocks have their own streams, so a rank draws only its own."""
    if not shapes:
        return {}
    widths = [math.prod(shape) for shape in shapes.values()]
    blocks = range(rows.start // _NOISE_BLOCK, -(-rows.stop // _NOISE_BLOCK))
    values = np.empty((len(blocks), _NOISE_BLOCK, sum(widths)), np.float32)
    for block, out in zip(blocks, values, strict=True):
        generator(seed, purpose, *position, block).standard_normal(dtype=np.float32, out=out)
    own = values.reshape(-1, sum(widths))[rows.start % _NOISE_BLOCK :][: rows.stop - rows.start]
    parts = np.split(own, np.cumsum(widths)[:-1], axis=1)
    return {
        name: np.ascontiguousarray(part).reshape(len(own), *shape)
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def keys(rows: slice, seed: int, purpose: Purpose, *position: int) -> np.ndarray:
    """A random 32-bit number for each of these rows."""
    start = generator(seed, purpose, *position).bit_generator.random_raw(1)
    return (_scramble(np.arange(rows.start, rows.stop, dtype=np.uint64) + start) >> np.uint64(32)).astype(np.int64)


def _scramble(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
