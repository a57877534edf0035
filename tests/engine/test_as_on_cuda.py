"""What CUDA and cuDNN do and the CPU does not, acted out on the CPU as torch's sources describe it."""

import copy

import pytest
import torch
import torch.nn.functional as F
import torchvision
from accelerate import Accelerator
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import pcn_dist
from benchmarks.counting import Counts, Kernels
from pcn_dist import PredictiveCodingLoss
from pcn_dist.inference.recurrent import ready_for_inference
from tests.loss.support import METHODS, Net, batch, closure_of, distance, take_gradients


@pytest.fixture
def lstm_calls(monkeypatch):
    """The dropout that each call of torch's LSTM kernel draws itself. As in cuDNN, eval mode has no backward pass."""
    calls = []

    def refuse(gradient):
        raise RuntimeError("cudnn RNN backward can only be called in training mode")

    def lstm(*arguments):
        if torch.overrides.has_torch_function(arguments[:1]):
            return torch.overrides.handle_torch_function(lstm, arguments[:1], *arguments)
        dropout, is_training = arguments[5:7]
        calls.append(dropout if is_training else 0)
        results = torch.lstm(*arguments)
        if results[0].requires_grad and torch.backends.cudnn.enabled and not is_training:
            results[0].register_hook(refuse)
        return results

    monkeypatch.setattr(torch._VF, "lstm", lstm, raising=False)
    monkeypatch.setattr("pcn_dist.inference.recurrent._KERNELS", (lstm,))
    return calls


class DropsItsInput(nn.LSTM):
    def forward(self, x):
        return super().forward(F.dropout(x, 0.5, self.training))


class Reader(nn.Module):
    def __init__(self, kind=nn.LSTM, is_checkpointed=False):
        super().__init__()
        self.lstm = kind(4, 4, num_layers=2, dropout=0.5, batch_first=True)
        self.is_checkpointed = is_checkpointed

    def forward(self, x):
        if self.is_checkpointed:
            return checkpoint(lambda x: self.lstm(x)[0], x, use_reentrant=False)
        return self.lstm(x)[0]


def readers(*options):
    return nn.Sequential(Reader(*options), Reader(*options), nn.Flatten(), nn.Linear(20, 3))


def gradients(model, way):
    """By one step of inversion or by no inference, so that all ways give backprop's."""
    x = torch.linspace(-3, 3, 120).view(6, 5, 4).sin()
    y = torch.arange(6) % 3
    model.zero_grad()
    torch.manual_seed(1)
    if way in ("backprop", "loss"):
        criterion = PredictiveCodingLoss(model, steps=1) if way == "loss" else lambda closure: closure()
        criterion(lambda: F.cross_entropy(model(x), y)).backward()
    else:
        net = pcn_dist.from_module(model, x) if way == "module" else pcn_dist.from_sequential(model, (5, 4))
        pcn_dist.Trainer(net, torch.optim.SGD(model.parameters(), lr=0), learning={"rule": "backprop"}).step(x, y)
    return [weight.grad for weight in model.parameters()]


@pytest.mark.parametrize("kind", [nn.LSTM, DropsItsInput])
@pytest.mark.parametrize("way", ["loss", "module", "sequential"])
def test_a_recurrent_layer_in_eval_mode_has_its_gradient(way, kind, lstm_calls):
    model = readers(kind)
    model[:2].eval()
    with pytest.raises(RuntimeError, match="cudnn RNN backward"):
        gradients(model, "backprop")
    with torch.backends.cudnn.flags(enabled=False):
        expected = gradients(model, "backprop")
    assert_close(gradients(model, way), expected)
    lstm = model[0].lstm
    assert not lstm.training and lstm.dropout == 0.5 and "forward" not in vars(lstm) and torch.backends.cudnn.enabled


@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_cudnn_is_never_asked_for_dropout_which_would_make_it_wait(is_checkpointed, lstm_calls):
    model = readers(nn.LSTM, is_checkpointed)
    expected = gradients(model, "backprop")
    assert any(lstm_calls)
    lstm_calls.clear()
    assert_close(gradients(model, "loss"), expected)
    assert lstm_calls and not any(lstm_calls)


@pytest.mark.parametrize("form", ["time first", "batch first", "packed", "one sample"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (nn.LSTM, {"bidirectional": True}),
        (nn.LSTM, {"proj_size": 3, "bias": False}),
        (nn.GRU, {"bidirectional": True}),
        (nn.RNN, {"nonlinearity": "relu"}),
        (nn.RNN, {}),
    ],
)
def test_layer_by_layer_equals_torchs_own_stack(kind, options, form):
    stack = kind(4, 6, num_layers=3, dropout=0.4, batch_first=form == "batch first", **options).double()
    x = torch.randn(5, 3, 4, dtype=torch.float64)
    x = {"packed": pack_padded_sequence(x, [2, 5, 3], enforce_sorted=False), "one sample": x[:, 0]}.get(form, x)
    _, initial = copy.deepcopy(stack)(x)
    torch.manual_seed(1)
    expected = stack(x, initial)
    torch.manual_seed(1)
    with ready_for_inference([stack]):
        assert_close(stack(x, initial), expected)


@pytest.mark.parametrize("rows", [2, 256])
def test_trying_a_module_never_indexes_outside_its_table(rows):
    """On a GPU that is a device assert, after which nothing runs."""

    class Table(nn.Embedding):
        def forward(self, x):
            indices = (x * (rows - 1)).long()
            if indices.min() < 0 or indices.max() >= rows:
                pytest.fail("CUDA error: device-side assert triggered")
            return super().forward(indices)

    net = pcn_dist.from_sequential(nn.Sequential(Table(rows, 4), nn.Flatten(), nn.Linear(20, 3)), (5,))
    assert net.shapes["x1"] == (20,)


@pytest.mark.parametrize("calls", [1, 3])
def test_accumulated_gradients_outlive_the_cuda_graph_that_gave_them(calls, monkeypatch):
    """A graph's outputs hold only until the first replay after a step has been marked."""
    current, lapsed = [], []

    def mark_step():
        lapsed.extend(current)
        current.clear()

    def as_cuda_graph(graph, **options):
        def replay(*inputs):
            while lapsed:
                lapsed.pop().fill_(torch.nan)
            outputs = [output.clone() for output in graph(*inputs)]
            current.extend(output for output in outputs if output.is_floating_point())
            return outputs

        return replay

    def train(compile):
        torch.manual_seed(0)
        net = pcn_dist.build(6, 3, hidden=[8], activation="tanh")
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=calls)
        trainer = pcn_dist.Trainer(net, inference={"steps": 2}, compile=compile, accelerator=accelerator)
        states = [trainer.step(torch.randn(8, 6), torch.randint(3, (8,))) for _ in range(6)]
        return net.state_dict(), [state.energy for state in states]

    expected = train(compile=False)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    monkeypatch.setattr(torch, "compile", as_cuda_graph)
    monkeypatch.setattr(torch.compiler, "cudagraph_mark_step_begin", mark_step)
    assert_close(train(compile=True), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_loss_keeps_nothing_that_a_users_cuda_graphs_would_write_over(method):
    """Under `torch.compile(mode="reduce-overhead")`, what one pass gave lapses as the next one begins."""
    model = Net()
    x, y = batch(dtype=torch.float32)
    PredictiveCodingLoss(model, method=method, steps=4)(closure_of(model, x, y)).backward()
    expected = take_gradients(model)
    outputs = []

    def note(module, inputs, output):
        outputs.append(output)
        inputs[0].register_hook(outputs.append)

    def closure():
        while outputs:
            outputs.pop().data.fill_(torch.nan)
        outputs.append(F.cross_entropy(model(x), y))
        return outputs[-1]

    for module in (*model.blocks, model.head):
        module.register_forward_hook(note)
    loss = PredictiveCodingLoss(model, method=method, steps=4)(closure)
    loss.backward()
    assert loss.isfinite() and distance(take_gradients(model), expected) == 0


def test_copying_resnet18s_buffers_and_weights_takes_a_few_launches_and_not_one_for_each():
    """Its 60 buffers have two types, and CUDA copies a list in one kernel only if it has one."""
    model = torchvision.models.resnet18(num_classes=3)
    x = torch.randn(2, 3, 32, 32)
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, x), inference={"method": "inversion"})
    counts = Counts()

    class ListsOnly(Kernels):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.__name__.startswith(("_foreach_copy", "copy_")):
                return super().__torch_dispatch__(function, types, args, kwargs)
            return function(*args, **(kwargs or {}))

    with ListsOnly(counts):
        trainer.step(x, torch.arange(2))
    assert 0 < counts.launches < 40
