"""A batch's time is counted toward the phase that it belongs to."""

import time

import pytest

from pcn_dist.distributed.clock import Clock
from tests.support.variants import experiment_of, random_batch

RESNET = "model={kind: module, factory: 'pcn_dist.zoo:ResNet', args: {widths: [4, 4], channels: 1}}"


@pytest.mark.parametrize(("micro_batch", "passes"), [(4, 1), (2, 2)])
def test_the_backward_pass_that_reaches_a_hooked_models_weights_is_learning(monkeypatch, micro_batch, passes):
    experiment = experiment_of(["model=null", RESNET, "inference=null", f"train.micro_batch={micro_batch}"])
    clock = Clock()
    engine = experiment.new_engine(clock)
    batch = random_batch(experiment, 4)
    # The only thing that takes time is the head's gradient, one second each.
    ticks = []
    experiment.network.model.head.weight.register_hook(lambda _: ticks.append(1))
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(ticks)))
    experiment.train_on(engine, batch, 0.01)
    assert clock.lap()() == {"inference": 0, "learning": passes}
