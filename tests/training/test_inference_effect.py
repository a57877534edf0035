"""What a run says of its inference: the residual, and the update's cosine to and distance from backprop's."""

import weakref
from functools import partial

import pytest
import torch
import torch.nn.functional as F
import wandb
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import pcn_dist
from pcn_dist.engine.tasks import Tasks
from pcn_dist.training import loop
from pcn_dist.training.experiment.experiment import Experiment
from tests.support import hooks, wandb_log
from tests.support.processes import train_on
from tests.support.runs import history, metrics, on_tiny, on_tiny_text, summary, train, weights, without_report

MEASURES = ["inference_residual", "backprop_cosine", "backprop_distance"]
BOTH_SIGNS = MEASURES + [f"negative_nudge/{key}" for key in MEASURES]
X = torch.randn(12, 5, generator=torch.Generator().manual_seed(0))
Y = torch.arange(12) % 3
RATE = 0.1
RESNET = [
    "model=null",
    "model={kind: module, factory: 'tests.support.models:ResNet', args: {dropout: 0.2}}",
    "inference=null",
    "inference.method=inversion",
    "learning.epsilon=1e-4",
    "train.micro_batch=3",
]


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 6), nn.Tanh(), nn.Linear(6, 3)).double()


def network_of(model, kind):
    if kind == "explicit":
        return pcn_dist.from_sequential(model, 5)
    return pcn_dist.from_module(model, X.double(), at=["1", "3"])


def train_on_whole_batches(folder, network, batches, inference, **learning):
    """Plain SGD on all the data at once, so that a step shows the update of the batch that is measured."""
    config = {
        "run": {"dir": folder},
        "inference": {"relative": True} | inference,
        "learning": {"nudged": "loss", "nudging": "centred", "beta": 0.3, "reach": 0, "optimizer": "sgd", "rate": RATE}
        | learning,
        "train": {"epochs": 9, "max_batches": batches, "batch_size": len(X), "micro_batch": 5, "precision": "fp32"},
    }
    with without_report():
        pcn_dist.train(config, data={"x_train": X, "y_train": Y, "x_test": X, "y_test": Y}, network=network)
    return summary(folder)


def distance(update, exact):
    return ((update - exact).norm() / exact.norm()).item()


def flat_weights(network):
    return parameters_to_vector(network.parameters()).detach()


@pytest.mark.parametrize(
    ("kind", "inference", "batches"),
    [
        ("explicit", {"method": "inversion", "steps": 2}, 2),
        ("explicit", {"method": "inversion", "steps": 3}, 1),
        ("explicit", {"method": "state", "steps": 4, "rate": 0.2}, 2),
        ("module", {"method": "inversion", "steps": 2}, 2),
        ("module", {"method": "inversion", "steps": 3}, 1),
        ("module", {"method": "error", "steps": 2, "optimizer": "secant"}, 2),
    ],
)
def test_the_cosine_and_distance_are_those_of_the_step_that_training_takes_next(tmp_path, kind, inference, batches):
    network = network_of(mlp(), kind)
    reported = train_on_whole_batches(tmp_path, network, batches, inference)
    before = flat_weights(network)
    train_on_whole_batches(tmp_path, network, batches + 1, inference)
    update = (before - flat_weights(network)) / RATE

    plain = mlp()
    nn.utils.vector_to_parameters(before, plain.parameters())
    exact = parameters_to_vector(torch.autograd.grad(F.cross_entropy(plain(X.double()), Y), plain.parameters()))
    layers = list(zip(update.split([42, 48, 21]), exact.split([42, 48, 21]), strict=True))

    prefix = "negative_nudge/" if batches % 2 else ""
    assert reported[f"{prefix}backprop_distance"] == pytest.approx(distance(update, exact), rel=1e-6)
    cosines = [F.cosine_similarity(a, b, dim=0).item() for a, b in layers]
    assert reported[f"{prefix}backprop_cosine"] == pytest.approx(min(cosines), abs=1e-9)
    by_layer = [value for key, value in reported.items() if key.startswith(f"{prefix}backprop_distance/")]
    assert by_layer == pytest.approx([distance(a, b) for a, b in layers], rel=1e-6)


@pytest.mark.parametrize("kind", ["explicit", "module"])
def test_one_step_of_inversion_is_backprop_and_its_residual_is_that_of_the_states(tmp_path, kind):
    model = mlp()
    network = network_of(model, kind)
    reported = train_on_whole_batches(tmp_path, network, 1, {"method": "inversion", "steps": 1, "relative": False})
    nn.utils.vector_to_parameters(flat_weights(network), model.parameters())
    first, second, head = model[:2], model[2:4], model[4]

    def loss(top):
        return F.cross_entropy(head(top), Y, reduction="sum")

    def state_gradient(states, beta):
        low, top = (state.detach().requires_grad_() for state in states)
        energy = ((low - first(X.double())).square().sum() + (top - second(low)).square().sum()) / 2 + beta * loss(top)
        return parameters_to_vector(torch.autograd.grad(energy, [low, top])).norm().item()

    low = first(X.double())
    top = second(low)
    low_signal, top_signal = torch.autograd.grad(loss(top), [low, top])
    for prefix, beta in (("", 0.3), ("negative_nudge/", -0.3)):
        moved_low = low - beta * low_signal
        moved = [moved_low, second(moved_low) - beta * top_signal]
        residual = state_gradient(moved, beta) / state_gradient([low, top], beta)
        assert [reported[prefix + key] for key in MEASURES] == pytest.approx([residual, 1, 0], abs=1e-9)


@pytest.mark.parametrize("reach", [0, 0.05])
def test_a_module_and_the_same_explicit_network_report_the_same(tmp_path, reach):
    inference = {"method": "inversion", "steps": 3}
    explicit, module = (
        train_on_whole_batches(tmp_path / kind, network_of(mlp(), kind), 2, inference, reach=reach)
        for kind in ("explicit", "module")
    )
    assert [module[key] for key in BOTH_SIGNS] == pytest.approx([explicit[key] for key in BOTH_SIGNS], rel=1e-6)


def test_a_weight_that_the_batch_does_not_use_changes_no_measure(tmp_path):
    with_spare = mlp()
    with_spare[2].spare = nn.Parameter(torch.ones(4, dtype=torch.float64))
    inference = {"method": "inversion", "steps": 2}
    plain = train_on_whole_batches(tmp_path / "plain", network_of(mlp(), "module"), 1, inference)
    spare = train_on_whole_batches(tmp_path / "spare", network_of(with_spare, "module"), 1, inference)
    assert [spare[key] for key in BOTH_SIGNS] == pytest.approx([plain[key] for key in BOTH_SIGNS])


def test_measuring_changes_no_weight_or_running_statistic(tmp_path, tiny, monkeypatch):
    overrides = [*RESNET, *on_tiny(tiny), "train.evaluate_batches=1"]
    train(tmp_path / "measured", *overrides)
    monkeypatch.setattr(loop, "measure_inference", lambda *_: {})
    train(tmp_path / "not", *overrides)
    assert all("backprop_distance" in row for row in metrics(tmp_path / "measured"))
    assert_close(weights(tmp_path / "measured"), weights(tmp_path / "not"), rtol=0, atol=0)


def test_three_ranks_and_a_resume_give_wandb_the_history_of_one_rank(tmp_path, tiny):
    """On three ranks, the last part of the measured batch leaves two of them with no samples."""
    overrides = [*RESNET, *on_tiny(tiny), "train.evaluate_batches=2"]
    text = train(tmp_path / "1", *overrides).err
    assert text.count("inference after batch") == 3
    train_on(3, tmp_path / "3", *overrides, "wandb.mode=offline", prepare=partial(hooks.during_batch, 2, "stop file"))
    train_on(2, tmp_path / "3", *overrides, "wandb.mode=offline")

    segments = wandb_log.segments(tmp_path / "3")
    logged = [row for path in segments for row in wandb_log.rows(path) if "inference_residual" in row]
    expected = [row for row in history(tmp_path / "1") if "inference_residual" in row]
    assert len(segments) == 2 and [row["batch"] for row in logged] == [2, 4, 6]
    for key in BOTH_SIGNS:
        assert [row[key] for row in logged] == pytest.approx([row[key] for row in expected], rel=1e-2)
        assert summary(tmp_path / "3")[key] == logged[-1][key]


def test_the_report_and_wandb_get_the_figures_and_a_finished_run_keeps_its_measures(tmp_path):
    overrides = [*on_tiny_text(tmp_path), "wandb.mode=offline"]
    run = tmp_path / "run"
    try:
        train(run, *overrides, config="shakespeare-gpt", report=True)
    finally:
        wandb.teardown()
    (segment,) = wandb_log.segments(run)
    figures = {key.split("/")[-1].split(".")[0] for key in wandb_log.rows(segment)[-1] if key.startswith("figures/")}
    assert {"residual", "cosine", "distance", "distance_by_layer"} < figures
    assert all(f"<th>{key}</th>" in (run / "report.html").read_text().partition("<main>")[0] for key in BOTH_SIGNS)

    first = summary(run)
    (run / "summary.json").unlink()  # as if the job had been killed after its last checkpoint
    train(run, *overrides, "wandb.mode=disabled", config="shakespeare-gpt")
    assert [summary(run)[key] for key in BOTH_SIGNS] == [first[key] for key in BOTH_SIGNS]


class LiveBytes(TorchDispatchMode):
    """Counts the bytes of the tensors that were made under it and are still alive."""

    def __init__(self):
        super().__init__()
        self.sizes = {}
        self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for storage in [leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]:
            if id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, id(storage))
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


@pytest.mark.parametrize("inference", ["{method: inversion, optimizer: sgd}", "{method: error}"])
def test_measuring_needs_no_more_memory_than_training(tmp_path, monkeypatch, inference):
    peaks = {}

    def counting(name, function):
        def call(*arguments):
            with LiveBytes() as live:
                result = function(*arguments)
            peaks[name] = live.peak
            return result

        return call

    monkeypatch.setattr(Experiment, "train_on", counting("training", Experiment.train_on))
    monkeypatch.setattr(loop, "measure_inference", counting("measuring", loop.measure_inference))
    sizes = ["data.context=32", "train={max_batches: 2, batch_size: 16, micro_batch: 8}", f"inference={inference}"]
    train(tmp_path / "run", *on_tiny_text(tmp_path), *sizes, config="shakespeare-gpt")
    assert peaks["measuring"] < 1.05 * peaks["training"]


def run_out_of_memory_on_rank_one():
    settle = Tasks.settle

    def settle_or_fail(tasks, clamps, **measures):
        if measures.get("residual") and torch.distributed.get_rank() == 1:
            raise torch.OutOfMemoryError
        return settle(tasks, clamps, **measures)

    Tasks.settle = settle_or_fail


def test_ranks_finish_their_run_though_one_lacks_the_memory_to_measure(tmp_path, tiny):
    output = train_on(2, tmp_path, *on_tiny(tiny), prepare=run_out_of_memory_on_rank_one)
    assert "lacks the measures of what inference did" in output
    assert summary(tmp_path)["status"] == "finished" and "inference_residual" not in summary(tmp_path)
