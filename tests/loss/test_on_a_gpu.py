"""The loss on a real GPU. All of these skip without one."""

import contextlib
import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from pcn_dist import PredictiveCodingLoss
from pcn_dist.zoo import GPT, ResNet
from tests.loss.support import METHODS, Net, batch, closure_of, distance, take_gradients
from tests.support.gpus import gpu_marks

pytestmark = gpu_marks(1)
DEVICE = "cuda"


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.LSTM(8, 8, num_layers=2, dropout=0.3, batch_first=True) for _ in range(2))
        self.head = nn.Linear(8, 5)

    def forward(self, x):
        for layer in self.layers:
            x, _ = layer(x)
        return self.head(x[:, -1])


def problem(name):
    """A model with dropout or batch norm, and its closure."""
    model, x, y = {
        "gpt": (GPT(5, blocks=3, width=32, dropout=0.1), torch.randint(5, (4, 16)), torch.randint(5, (4, 16))),
        "resnet": (ResNet((8, 8), classes=5), torch.randn(8, 3, 8, 8), torch.randint(5, (8,))),
        "lstm": (Recurrent(), torch.randn(4, 6, 8), torch.randint(5, (4,))),
    }[name]
    model, x, y = model.to(DEVICE), x.to(DEVICE), y.to(DEVICE)
    return model, lambda: F.cross_entropy(model(x).flatten(0, -2), y.flatten())


@contextlib.contextmanager
def waiting_is_an_error():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("checkpoints", [None, (False, 2), (True, 2)])
@pytest.mark.parametrize("method", METHODS)
def test_a_gpu_gives_the_cpus_gradient_under_both_signs(method, checkpoints):
    on_cpu = Net(checkpoints=checkpoints).double()
    models = {"cpu": on_cpu, DEVICE: copy.deepcopy(on_cpu).to(DEVICE)}
    criteria = {device: PredictiveCodingLoss(model, method=method, steps=4) for device, model in models.items()}
    for seed in range(2):
        gradients = {}
        for device, model in models.items():
            criteria[device](closure_of(model, *(part.to(device) for part in batch(seed)))).backward()
            gradients[device] = {name: gradient.cpu() for name, gradient in take_gradients(model).items()}
        assert distance(gradients[DEVICE], gradients["cpu"]) < 1e-8


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("method", ["inversion", "error"])
@pytest.mark.parametrize("name", ["gpt", "resnet", "lstm"])
def test_every_pass_has_the_same_masks_and_only_the_first_call_waits(name, method, dtype):
    model, closure = problem(name)
    criterion = PredictiveCodingLoss(model, method=method)
    # The first call refuses a closure whose passes differ.
    for context in (contextlib.nullcontext, waiting_is_an_error):
        with context():
            with torch.autocast(DEVICE, dtype):
                loss = criterion(closure)
            loss.backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())


def test_cudnns_recurrent_layers_in_eval_mode_have_the_gradient_that_they_have_without_it():
    model, closure = problem("lstm")
    model.layers.eval()
    with torch.backends.cudnn.flags(enabled=False):
        closure().backward()
    expected = take_gradients(model)
    PredictiveCodingLoss(model, steps=1)(closure).backward()
    assert distance(take_gradients(model), expected) < 5e-3  # cuDNN may use TF32


def test_a_loss_scaler_trains_a_transformer_in_fp16():
    model, closure = problem("gpt")
    criterion = PredictiveCodingLoss(model)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    scaler = torch.amp.GradScaler(DEVICE)
    losses = []
    for _ in range(60):
        with torch.autocast(DEVICE, torch.float16):
            losses.append(criterion(closure))
        optimizer.zero_grad()
        scaler.scale(losses[-1]).backward()
        scaler.step(optimizer)
        scaler.update()
    assert losses[-1] < losses[0] / 2
