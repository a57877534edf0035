"""`data.test_share`: how much is held out of data that has no test split."""

import numpy as np
import pytest

from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import open_dataset
from pcn_dist.errors import InputError

SAMPLES = (np.arange(200.0).reshape(100, 2), np.arange(100) % 2)


def read(data, **keys):
    config = DataConfig(source="from-python", **keys)
    return open_dataset(prepare(config, data), config)


@pytest.mark.parametrize(("share", "of_each_class"), [(None, 10), (0.1, 5), (0.3, 15), (0.02, 1), (0.9, 45)])
def test_the_share_is_held_out_of_each_class(share, of_each_class):
    data = read(SAMPLES, test_share=share)
    assert np.bincount(data.test.labels).tolist() == [of_each_class] * 2
    assert len(data.train) == 100 - 2 * of_each_class


def test_a_test_split_of_the_data_wins_with_a_warning(caplog):
    assert len(read((SAMPLES, SAMPLES), test_share=0.5).test) == 100
    assert "data.test_share has no effect" in caplog.text


@pytest.mark.parametrize("share", [0, 1, 20])
def test_a_share_lies_between_0_and_1(share):
    with pytest.raises(InputError, match="test_share"):
        DataConfig(test_share=share)
