"""`learning.beta2`, `learning.decay_vectors` and `learning.label_smoothing`, against torch."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.support import reference
from tests.support.compiling import graphs_as_traced
from tests.support.processes import train_on
from tests.support.runs import on_tiny, refusal, train, weights
from tests.support.variants import experiment_of, random_batch

MODULE = ["model=null", "model={kind: module, factory: 'tests.support.models:ResNet'}", "inference=null"]
OPTIMIZERS = {
    "sgd": ([], lambda groups: torch.optim.SGD(groups, 0.01, momentum=0.8)),
    "adam": (["learning.beta2=0.7"], lambda groups: torch.optim.Adam(groups, 0.01, (0.8, 0.7), 1e-6)),
    "adamw": (["learning.beta2=0.7"], lambda groups: torch.optim.AdamW(groups, 0.01, (0.8, 0.7), 1e-6)),
}
RECIPE = "learning={momentum: 0.8, epsilon: 1e-6, weight_decay: 0.5, decay_vectors: false, label_smoothing: 0.2}"


def decay_groups(network):
    return [
        {"params": [weight for weight in network.parameters() if weight.dim() >= 2], "weight_decay": 0.5},
        {"params": [weight for weight in network.parameters() if weight.dim() < 2], "weight_decay": 0},
    ]


@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_explicit_network_settles_on_the_smoothed_label_and_steps_as_torch_does(name, compiled):
    keys, make_optimizer = OPTIMIZERS[name]
    options = [RECIPE, f"learning.optimizer={name}", *keys, f"train.compile={compiled}"]
    experiment = experiment_of(options)
    expected = experiment_of(options).network
    optimizer = make_optimizer(decay_groups(expected))
    with graphs_as_traced() as graphs:
        engine = experiment.new_engine()
        for _ in range(3):
            batch = random_batch(experiment)
            experiment.train_on(engine, batch, 0.01)
            fixed = {"input": batch.inputs, "label": 0.8 * F.one_hot(batch.labels, 10).double() + 0.02}
            start = reference.detached(reference.feed_forward(expected, fixed))
            settled = reference.settle(expected, start, experiment.config.inference)
            optimizer.zero_grad()
            (reference.energy(expected, settled) / batch.size).backward()
            optimizer.step()
    assert bool(graphs) == compiled
    assert_close(experiment.network.state_dict(), expected.state_dict())


@pytest.mark.parametrize(
    ("rule", "compiled"),
    [
        (["learning.rule=backprop"], False),
        (["learning.rule=backprop"], True),
        # One step of inversion is backprop, whatever the nudge scales.
        (["inference={method: inversion, steps: 1}", "learning.reach=0"], False),
        (["inference={method: inversion, steps: 1}", "learning.nudged=target"], False),
    ],
)
def test_a_module_trains_as_on_torchs_smoothed_cross_entropy(rule, compiled):
    keys, make_optimizer = OPTIMIZERS["adamw"]
    options = [*MODULE, RECIPE, "learning.optimizer=adamw", *keys, *rule, f"train.compile={compiled}"]
    experiment = experiment_of(options)
    expected = experiment_of(options).network
    optimizer = make_optimizer(decay_groups(expected))
    with mock.patch.object(torch, "compile", lambda graph, **_: graph):  # the traced graphs run as they are
        engine = experiment.new_engine()
        for index in range(3):
            batch = random_batch(experiment, index=index)
            metrics = experiment.train_on(engine, batch, 0.01).metrics.read()
            optimizer.zero_grad()
            loss = F.cross_entropy(expected(batch.inputs), batch.labels, label_smoothing=0.2)
            loss.backward()
            optimizer.step()
            assert metrics.losses[0] == pytest.approx(loss.item())
    assert_close(list(experiment.network.parameters()), list(expected.parameters()))


def test_shards_know_which_of_their_flat_parts_are_vectors(tmp_path, tiny):
    options = [*on_tiny(tiny), RECIPE, "learning={optimizer: adamw, beta2: 0.7, epsilon: 1e-4, weight_decay: 5}"]
    train(tmp_path / "1", *options)
    train_on(2, tmp_path / "2", *options, "learning.sync=sharded")
    assert_close(weights(tmp_path / "2"), weights(tmp_path / "1"), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["learning={optimizer: sgd, beta2: 0.9}"], "learning.beta2 is Adam's"),
        (["learning.label_smoothing=0.1", "model.label_error=squared"], "learning.label_smoothing needs"),
        (["learning.label_smoothing=0.1", "model.kind=unsupervised"], "learning.label_smoothing needs"),
        (["learning.label_smoothing=0.1", *MODULE, "model.label_error=bernoulli"], "learning.label_smoothing needs"),
    ],
)
def test_a_key_that_cannot_apply_is_refused_by_name(tmp_path, overrides, message):
    assert message in refusal("train", "digits", f"run.dir={tmp_path}", *overrides)
