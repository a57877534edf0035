import tracemalloc

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from torch.testing import assert_close

from pcn_dist.data.augment import augment
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import Split
from pcn_dist.data.description import Scaling
from pcn_dist.data.randomness import Purpose, generator, noise, shuffled
from tests.support.data import open_source
from tests.support.variants import experiment_of


@pytest.mark.parametrize("count", [1, 2, 255, 256, 257, 5000])
def test_a_shuffle_is_a_permutation(count):
    assert_array_equal(np.sort(shuffled(np.arange(count), count, generator(0, Purpose.ORDER))), np.arange(count))


def test_each_epoch_has_every_sample_once_in_a_new_order():
    split = Split(np.zeros((150, 1, 8, 8), np.uint8), np.arange(150))
    batches = [batch.labels.tolist() for batch in experiment_of([]).loader.training(split, 0, 6)]
    assert [len(batch) for batch in batches] == [64, 64, 22] * 2
    first, second = ([label for batch in epoch for label in batch] for epoch in (batches[:3], batches[3:]))
    assert sorted(first) == sorted(second) == list(range(150)) and first != second


def test_a_set_far_larger_than_memory_is_never_held_whole():
    count = 10**12
    split = Split(np.broadcast_to(np.uint8(1), (count, 1, 8, 8)), np.broadcast_to(0, count))
    loader = experiment_of([]).loader
    tracemalloc.start()
    batch = next(loader.training(split, 10**9, 10**9 + 1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.inputs.shape == (64, 1, 8, 8) and peak < 10**7


def test_validation_is_carved_from_training_with_no_overlap():
    data = open_source("digits", validation=0.25)
    train, validation = (set(s.rows(np.arange(len(s))).tolist()) for s in (data.train, data.validation))
    assert len(train | validation) == len(train) + len(validation) == 1797 - len(data.test)
    assert len(validation) == round(0.25 * (1797 - len(data.test)))


def test_augmentation_gives_each_flip_and_shift_and_nothing_else():
    image = np.arange(1, 41, dtype=np.uint8).reshape(2, 4, 5)
    padded = np.pad(image, [(0, 0), (1, 1), (1, 1)])
    crops = [padded[:, top : top + 4, left : left + 5] for top in range(3) for left in range(3)]
    config, random = DataConfig(flip=True, shift=1), generator(0, Purpose.AUGMENTATION)
    results = augment(np.stack([image] * 500), config, random, 500, slice(0, 500))
    assert {result.tobytes() for result in results} == {c[..., ::way].tobytes() for c in crops for way in (1, -1)}


def test_normalisation_standardises_the_training_data_and_can_be_undone():
    data = open_source("digits")
    scaling, stored = Scaling(data.description, True, torch.device("cpu")), torch.tensor(data.train.inputs)
    values = scaling.to_network(stored)
    assert_close([values.mean().item(), values.std().item()], [0.0, 1.0], rtol=0, atol=1e-4)
    assert_close(scaling.to_data(values), stored / 255)


def test_noise_is_standard_normal_and_new_for_each_batch():
    first, second = (noise({"x": (100,)}, slice(0, 1000), 0, Purpose.TRAINING_NOISE, batch)["x"] for batch in (0, 1))
    assert abs(first.mean()) < 0.02 and abs(first.std() - 1) < 0.02 and abs((first * second).mean()) < 0.02
