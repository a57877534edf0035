"""The loss in 16 bits, under a loss scaler, and with no read of the device."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch._subclasses.fake_tensor import FakeTensorMode

from pcn_dist import PredictiveCodingLoss
from pcn_dist.zoo import GPT
from tests.loss.support import METHODS, Net, batch, closure_of, distance, take_gradients

TOKENS = torch.randint(11, (4, 9), generator=torch.Generator().manual_seed(0))


def gradient(model, method, dtype=None, factor=1.0, scale=1.0, calls=2):
    """Of the last call. With no method it is backprop's."""
    criterion = PredictiveCodingLoss(model, method=method) if method else lambda closure: closure()
    for _ in range(calls):
        model.zero_grad()
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            loss = criterion(lambda: factor * F.cross_entropy(model(TOKENS[:, :-1]).float().mT, TOKENS[:, 1:]))
        (loss * scale).backward()
    return {name: grad.float() / (factor * scale) for name, grad in take_gradients(model).items()}


@pytest.mark.parametrize("method", ["inversion", "error"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bits_cost_about_what_they_cost_backprop(method, dtype):
    model = GPT(11, blocks=3, width=32)
    exact, exact_backprop, low = gradient(model, method), gradient(model, None), copy.deepcopy(model).to(dtype)
    assert (
        0 < distance(gradient(model, method, dtype), exact) < 2 * distance(gradient(model, None, dtype), exact_backprop)
    )
    assert distance(gradient(low, method), exact) < 2 * distance(gradient(low, None), exact_backprop)


def test_descent_on_the_states_leaves_autocast_for_fp32_and_warns_of_16_bit_weights():
    model = GPT(11, blocks=3, width=32)
    with pytest.warns(UserWarning, match="runs in fp32"):
        assert distance(gradient(model, "state", torch.bfloat16), gradient(model, "state")) == 0
    with pytest.warns(UserWarning, match="Run the model in fp32"):
        gradient(model.bfloat16(), "state")


@pytest.mark.parametrize("method", ["inversion", "error"])
def test_in_fp16_inference_takes_over_the_callers_scale(method):
    """So small a loss has no gradient at all in fp16, unless it is scaled."""
    model = GPT(11, blocks=3, width=32)
    scaled = gradient(model, method, torch.float16, factor=2.0**-30, scale=2.0**36)
    assert distance(scaled, gradient(model, method)) < 0.003 < distance(scaled, gradient(model, None))


def test_a_loss_scaler_skips_what_overflows_and_then_trains():
    model, scaler = Net(), torch.amp.GradScaler("cpu", init_scale=2.0**22)
    criterion, optimizer, losses = PredictiveCodingLoss(model), torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(40):
        with torch.autocast("cpu", torch.float16):
            losses.append(criterion(closure_of(model, *batch(dtype=torch.float32))))
        optimizer.zero_grad()
        scaler.scale(losses[-1]).backward()
        scaler.step(optimizer)
        scaler.update()
    assert losses[1] == losses[0] and losses[-1] < losses[0] / 10 and 2**12 < scaler.get_scale() < 2**22


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("device", "dtype", "weights"),
    [("meta", None, None), ("cpu", None, None), ("cpu", torch.float16, None), ("cpu", None, torch.bfloat16)],
)
@pytest.mark.filterwarnings("ignore:method='state'", "ignore:The secant")
def test_after_the_first_call_no_value_is_read(method, device, dtype, weights):
    """Reading a fake tensor raises. Autograd wants a driver even for fake CUDA tensors, so `meta` stands for a GPU.

    There a tensor that was made on the host raises too. That device has no autocast and no generators.
    """
    model = GPT(11, blocks=3, width=32, dropout=0.1).to(weights)
    criterion = PredictiveCodingLoss(model, method=method)

    def step(tokens):
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            loss = criterion(lambda: F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:]))
        loss.backward()

    step(TOKENS)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        for module in model.modules():
            for name, weight in module.named_parameters(recurse=False):
                setattr(module, name, torch.nn.Parameter(torch.empty(weight.shape, dtype=weight.dtype, device=device)))
        step(mode.from_tensor(TOKENS).to(device))
        with pytest.raises(Exception, match=r"local_scalar_dense|meta tensors"):
            criterion.metrics["residual"].item()
