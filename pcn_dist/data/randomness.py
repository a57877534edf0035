"""Random choices that depend on the seed and the position in the run, never on the rank.

There is no generator whose state a checkpoint must keep. Each choice gets a fresh one, named by the run's `seed`, by
the choice's `purpose`, and by its `position`: a few integers, such as the number of the epoch or of the batch. Stored
runs resume on these very numbers, so they must never change.
"""

import math
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

_ROWS_A_NOISE_BLOCK = 64
_FEISTEL_ROUNDS = 6
_MIN_HALF_BITS = 4


class Purpose(IntEnum):
    """What a random choice is for. Each purpose has a stream of its own."""

    ORDER = 0
    VALIDATION = 1
    AUGMENTATION = 2
    TRAINING_NOISE = 3
    TEST_NOISE = 4
    NUDGE = 5  # the sign of a batch's push toward or away from its labels
    AUDIT = 6  # the wrong labels and random inputs of `pcn-dist audit`
    INFERENCE = 7  # the noise at each step of inference
    STREAM = 8  # the random transforms of a torch data set
    GENERATION = 9
    DROPOUT = 10


def generator(seed: int, purpose: Purpose, *position: int) -> np.random.Generator:
    """Return a fresh generator for this purpose and position in the run."""
    seeds = np.random.SeedSequence(seed, spawn_key=(purpose, *position))
    return np.random.Generator(np.random.PCG64(seeds))


def shuffled(positions: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `permutation[positions]` for a random permutation of `range(count)`, which is never held in memory.

    A Feistel network permutes the numbers below a power of four. Applying it again to each value until that lands
    below `count` permutes just those.
    """
    round_keys = rng.bit_generator.random_raw(_FEISTEL_ROUNDS)
    bits = (count - 1).bit_length()
    half_bits = max((bits + 1) // 2, _MIN_HALF_BITS)
    values = positions.astype(np.uint64)
    pending = np.arange(len(positions))
    while len(pending):
        values[pending] = _feistel(values[pending], round_keys, np.uint64(half_bits))
        pending = pending[values[pending] >= count]
    return values.astype(np.int64)


def noise(
    shapes: Mapping[str, tuple[int, ...]], rows: slice, seed: int, purpose: Purpose, *position: int
) -> dict[str, np.ndarray]:
    """Return standard normal values of the shape [rows, *shape] for each named shape, for these rows of a batch.

    Each block of rows has a generator of its own, so a rank draws only the blocks that its rows lie in.
    """
    if not shapes:
        return {}
    widths = [math.prod(shape) for shape in shapes.values()]
    first_block, first_row = divmod(rows.start, _ROWS_A_NOISE_BLOCK)
    blocks = range(first_block, math.ceil(rows.stop / _ROWS_A_NOISE_BLOCK))
    values = np.empty((len(blocks), _ROWS_A_NOISE_BLOCK, sum(widths)), np.float32)
    for block, block_values in zip(blocks, values, strict=True):
        generator(seed, purpose, *position, block).standard_normal(dtype=np.float32, out=block_values)

    count = rows.stop - rows.start
    values = values.reshape(-1, sum(widths))[first_row : first_row + count]
    columns = np.split(values, np.cumsum(widths)[:-1], axis=1)
    return {
        name: np.ascontiguousarray(part).reshape(count, *shape)
        for (name, shape), part in zip(shapes.items(), columns, strict=True)
    }


def keys(rows: slice, seed: int, purpose: Purpose, *position: int) -> np.ndarray:
    """Return a key for each of these rows of a batch: a random 32-bit number that serves as the sample's own seed."""
    offset = generator(seed, purpose, *position).bit_generator.random_raw(1)
    hashes = _scramble(np.arange(rows.start, rows.stop, dtype=np.uint64) + offset)
    return (hashes >> np.uint64(32)).astype(np.int64)


def _feistel(values: np.ndarray, round_keys: np.ndarray, half_bits: np.uint64) -> np.ndarray:
    """Map numbers of `2 * half_bits` bits one to one onto such numbers."""
    mask = (np.uint64(1) << half_bits) - np.uint64(1)
    left = values >> half_bits
    right = values & mask
    for key in round_keys:
        left, right = right, left ^ (_scramble(right + key) & mask)
    return (left << half_bits) | right


def _scramble(values: np.ndarray) -> np.ndarray:
    """Hash 64-bit numbers with the finaliser of SplitMix64."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
