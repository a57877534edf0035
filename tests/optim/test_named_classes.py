"""`learning.optimizer` as `package:Class`."""

import copy

import pytest
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist import InputError
from tests.loss.support import Net, batch


class Counting(torch.optim.Optimizer):
    """Keeps what other libraries' optimizers keep: a Python count, a list, and a value in its group."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr, "gain": 1.0})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            group["gain"] *= 0.9
            for weight in group["params"]:
                state = self.state[weight]
                state["count"] = state.get("count", 0) + 1
                state["last"] = [*state.get("last", [])[-1:], weight.grad.clone()]
                weight -= group["lr"] * group["gain"] * sum(state["last"]) / state["count"]


class Hoarding(torch.optim.SGD):
    def step(self):
        self.state[self.param_groups[0]["params"][0]]["generator"] = torch.Generator()


CLASSES = {
    "torch.optim:NAdam": {"betas": (0.8, 0.9)},
    "torch.optim:Adafactor": {},
    "torch.optim:LBFGS": {"max_iter": 2},
    f"{__name__}:Counting": {},
}


def trainer_of(model, instance=None, **learning):
    network = pcn_dist.from_module(model, batch(0)[0])
    return pcn_dist.Trainer(network, instance, {"method": "inversion"}, {"nudging": "positive", **learning})


def train(trainer, numbers):
    for number in numbers:
        trainer.step(*batch(number))
    return trainer.network.state_dict()


@pytest.mark.parametrize("name", CLASSES)
def test_a_named_class_steps_as_an_instance_does_and_resumes_exactly(name, tmp_path):
    models = [Net().double()]
    models += [copy.deepcopy(models[0]) for _ in range(2)]
    keys = {"optimizer": name, "optimizer_args": CLASSES[name], "rate": 0.05}
    instance = pcn_dist.imports.import_callable(name)(models[0].parameters(), lr=0.05, **CLASSES[name])
    expected = train(trainer_of(models[0], instance), range(4))

    first = trainer_of(models[1], **keys)
    train(first, range(2))
    torch.save(first.state_dict(), tmp_path / "trainer.pt")
    second = trainer_of(models[2], **keys)
    second.load_state_dict(torch.load(tmp_path / "trainer.pt"))
    assert_close(train(first, range(2, 4)), expected, rtol=0, atol=0)
    assert_close(train(second, range(2, 4)), expected, rtol=0, atol=0)


@pytest.mark.parametrize("decay", [0, 0.3])
def test_the_decay_and_the_clip_apply_to_a_named_class_as_to_a_built_in_one(decay):
    model = Net().double()
    keys = {"rate": 0.05, "clip": 0.1, "weight_decay": decay, "decay_vectors": not decay}
    built_in = trainer_of(copy.deepcopy(model), **keys, epsilon=1e-8)
    named = pcn_dist.Trainer(
        pcn_dist.from_module(model, batch(0)[0]),
        inference={"method": "inversion"},
        learning={"nudging": "positive", "optimizer": "torch.optim:AdamW", **keys},
    )
    assert_close(train(named, range(3)), train(built_in, range(3)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"optimizer": "torch.nn:Linear"}, "not a subclass of torch.optim.Optimizer"),
        ({"optimizer": "torch.optim:NAdam", "optimizer_args": {"beta": 1}}, "NAdam refuses.*'beta'"),
        ({"optimizer": "torch.optim:NAdam", "optimizer_args": {"lr": 1}}, "Set learning.rate"),
        ({"optimizer": "torch.optim:NAdam", "sync": "sharded"}, "sync sharded.*NAdam"),
        ({"optimizer": "torch.optim:Rprop", "weight_decay": 0.1}, "Rprop refuses.*weight_decay"),
        ({"optimizer": "torch.optim:SparseAdam"}, "SparseAdam cannot take a step"),
        ({"optimizer": f"{__name__}:Hoarding"}, "Hoarding keeps a Generator"),
        ({"optimizer": "adamw", "optimizer_args": {"amsgrad": True}}, "optimizer_args are for a class"),
    ],
)
def test_what_could_not_train_or_resume_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        pcn_dist.Trainer(pcn_dist.from_module(Net().double(), batch(0)[0]), learning=keys)
