"""Networks and combinations of options that make no sense."""

import pytest
from torch import nn

from pcn_dist import Conv, Dense, InputError, ModulePrediction, Network
from tests.support.runs import refusal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("model.kind=redout", "Did you mean readout?"),
        ("model.kind=generative learning.rule=backprop", "backprop needs a feed-forward pass"),
        ("model.kind=readout learning.nudging=positive", "learning.nudging needs a feed-forward pass"),
        ("model.kind=bidirectional inference.method=error", "at most one prediction of each node"),
        ("model.kind=hybrid inference.start=noise", "ignore the bottom-up net"),
        ("learning.incremental=true learning.steps=3", "needs learning.steps: 1"),
        ("learning.incremental=true inference.tolerance=0.1", "no inference.tolerance"),
        ("learning.rule=backprop learning.nudging=centred", "backprop has no inference"),
        ("learning.sync=sharded learning.wire=bf16", "sharded sends no gradients"),
        ("inference.rate=auto inference.optimizer=adam", "Adam's steps do not"),
        ("inference.rate=fast", "It may also be auto"),
        ("inference.method=error inference.multipliers=1", "takes no inference.multipliers"),
        ("inference.temperature=1 inference.optimizer=nesterov", "samples only with plain steps"),
        ("inference.order=random inference.tolerance=0.1", "left out for one that has settled"),
        ("inference.method=error model.priors.x1.l1=1", "soft threshold"),
        ("model.pool_temperature=0.1", "only predictions that go up pool"),
        ("model.kind=generative model.channels=[2] model.pool_temperature=0.1", "only predictions that go up pool"),
        ("model.channels=[2] model.pool_temperature=1e8", "pool_temperature of 0, or from"),
        ("learning.rule=backprop model.priors.x1.l2=1", "would have no effect"),
        ("model.priors.x9.l2=1", "names no latent"),
        ("model.input_error=bernoulli", "never predicts the input"),
        ("model.label_error=os:getcwd", "not a subclass of pcn_dist.ErrorModel"),
        ("checkpoint.best=validation/top1", "data.validation"),
        ("model.top_down_weight=0.1", "is for model.kind bidirectional"),
        ("model.precision_weights.upp0=2", "Did you mean up0?"),
        ("model.kind=temporal", "holds single images"),
        ("model.channels=[4,4,4] model.pool=[2,2]", "model.pool needs one factor"),
        ("model.hidden=[1000000,1000000]", "GiB of memory"),
        ("model.hidden=[1e18,1e18]", "memory"),
    ],
)
def test_a_senseless_config_is_refused_before_any_work(tmp_path, options, message):
    assert message in refusal("train", "digits", f"run.dir={tmp_path}/run", *options.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("nodes", "prediction", "message"),
    [
        ({"a": 4}, Dense(["inptu"], "a"), "Did you mean input?"),
        ({"a": 4, "b": 4}, Dense(["input"], "a"), "No prediction uses the node b"),
        ({"a": 4}, Dense(["a"], "a"), "its own target"),
        ({"a": 3}, Dense(["input"], "a", skip="input"), "shapes differ"),
        ({"a": 4}, Conv(["input"], "a"), "channels, height, width"),
        ({"a": 4}, ModulePrediction(["input"], "a", module=nn.BatchNorm1d(4)), "as batch norm does"),
        ({"a": 4}, ModulePrediction(["input"], "a", module=nn.Dropout()), "is random"),
        ({"a": 4}, ModulePrediction(["input"], "a", module=nn.Linear(4, 5)), "gives the shape"),
        ({"a": 4}, ModulePrediction(["input"], "a", module=nn.Linear(5, 4)), "cannot take sources"),
    ],
)
def test_a_miswired_network_is_refused(nodes, prediction, message):
    with pytest.raises(InputError, match=message):
        Network({"input": 4} | nodes, {"only": prediction})


def test_a_config_cannot_call_just_any_function(tmp_path):
    graph = 'model={kind: graph, hidden: [], predictions: {p: {sources: input, target: label, type: "os:getcwd"}}}'
    assert "not a subclass of nn.Module" in refusal("train", "digits", f"run.dir={tmp_path}", graph)
