"""Torch data sets, cached and streamed."""

import random

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from torch.testing import assert_close
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchvision import transforms

import pcn_dist
from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import open_dataset
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.experiment.experiment import dataset_for
from tests.support.data import pictures
from tests.support.processes import train_on
from tests.support.runs import summary, train, weights, without_report
from tests.support.variants import experiment_of

X, Y = pictures(600)


class Pictures:
    classes = ("ant", "bee", "cat")
    reads = 0

    def __init__(self, count=30, item=lambda x, y: (x, y), values=X):
        self.values, self.item = values[:count], item

    def __len__(self):
        return len(self.values)

    def __getitem__(self, row):
        Pictures.reads += 1
        return self.item(self.values[row], Y[row])


def jittered(x, y):
    flipped = transforms.RandomHorizontalFlip()(torch.tensor(x / 255))
    return flipped * random.uniform(0.8, 1) * np.random.uniform(0.8, 1), y


def augmented():
    return Pictures(23, jittered), Pictures(7, lambda x, y: (x / 255, y))


def unseedable():
    return Pictures(23, lambda x, y: (np.roll(x, np.random.default_rng().integers(8), 1), y)), Pictures(7)


def opened(given, **options):
    config = DataConfig(**options)
    return open_dataset(prepare(config, given), config)


@pytest.mark.parametrize(
    "given",
    [
        (Pictures(), Pictures(9)),
        {"train": Pictures(item=lambda x, y: {"image": x, "label": y, "id": "?"}), "val": Pictures(9)},
        (DataLoader(Subset(Pictures(50), range(30))), Subset(Pictures(), range(9))),
    ],
    ids=["pairs", "dicts", "a loader of a subset"],
)
def test_forms_of_items_keep_their_class_names(given):
    data = opened(given)
    assert data.description.classes == Pictures.classes and len(data.test) == 9
    assert_array_equal(data.train.inputs[:, 0], X[:30])
    assert_array_equal(data.train.labels, Y[:30])


@pytest.mark.parametrize(
    "inputs",
    [TensorDataset(torch.tensor(X[:30])), Pictures(item=lambda x, y: x), [(x,) for x in X[:30]], X[:30]],
    ids=type,
)
def test_inputs_alone_train_the_unsupervised_kind(tmp_path, inputs):
    with without_report():
        pcn_dist.train("digits", [f"run.dir={tmp_path}", "model.kind=unsupervised", "train.epochs=1"], inputs)
    assert summary(tmp_path)["test/count"] == 6


def test_a_data_set_is_decoded_once_until_it_changes(monkeypatch):
    monkeypatch.setattr("pcn_dist.data.decoding.cpus", lambda: 1)  # so that the reads are counted here
    changed, reads = X.copy(), []
    changed[301, 0, 0] += 1
    for values in (X, X.copy(), changed):
        Pictures.reads, data = 0, None
        data = opened((Pictures(600, values=values), Pictures(9)))
        reads.append(Pictures.reads)
        assert_array_equal(data.train.inputs[:, 0], values)
    assert reads[0] > 600 > 10 * reads[1] and reads[2] > 600


def test_workers_decode_what_one_process_does(monkeypatch):
    monkeypatch.setattr("pcn_dist.data.decoding._ROWS_A_TASK", 16)
    monkeypatch.setattr("pcn_dist.data.decoding.cpus", lambda: 2)
    data = opened((Pictures(599), Pictures(9)))
    assert_array_equal(data.train.inputs[:, 0], X[:599])
    assert_array_equal(data.train.labels, Y[:599])


def test_a_random_data_set_is_drawn_anew_in_each_epoch(said):
    dataset = dataset_for(config_for_training("digits", [f"data.source={__name__}:augmented"]))
    first, second = (batch.inputs.sum((1, 2, 3)) for batch in experiment_of([]).loader.training(dataset.train, 0, 2))
    assert "read afresh in each epoch" in said.text and len({*first.tolist(), *second.tolist()}) == 46


def test_neither_workers_nor_ranks_nor_a_resume_change_a_streamed_run(tmp_path):
    options = [
        f"data.source={__name__}:augmented",
        "train={epochs: 2, batch_size: 8}",
        "learning.epsilon=1e-4",
        "data.validation=3",
    ]
    train(tmp_path / "whole", *options, "data.workers=0")
    for batches in (2, 6):
        train(tmp_path / "parts", *options, "data.workers=2", f"train.max_batches={batches}")
    train_on(2, tmp_path / "two", *options)
    assert_close(weights(tmp_path / "parts"), weights(tmp_path / "whole"), rtol=0, atol=0)
    assert_close(weights(tmp_path / "two"), weights(tmp_path / "whole"), rtol=1e-3, atol=2e-5)


def test_a_generator_that_cannot_be_seeded_is_named_and_the_run_still_resumes(tmp_path):
    options = [f"data.source={__name__}:unseedable", "data.normalize=true"]
    assert "a generator of its own" in train(tmp_path / "run", *options, "train.max_batches=1").err
    assert (
        "Resuming from batch 1"
        in train(tmp_path / "run", *options, "train.max_batches=2", f"data.cache={tmp_path}/new").err
    )
