"""The one test of precision: in bf16 and fp16, each weight's update is about as near fp32's as backprop's is.

It covers each method and solver, by each way in, on fresh and fitted models, under both signs of β. With a GPU, it
runs there too.
"""

import copy
import functools
import itertools
import math
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import pcn_dist
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.zoo import GPT, ResNet
from tests.support.gpus import CPU_AND_GPU

DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}
# "About as near": no weight's update may be further from fp32's than this many times backprop's furthest. Both
# distances are draws of rounding noise, which on a fitted model a few samples decide.
FACTOR = 3

ON_ERRORS = {
    "inversion": {"method": "inversion", "steps": 3},
    "error, secant": {"method": "error", "optimizer": "secant", "steps": 3},
    "error, sgd": {"method": "error", "optimizer": "sgd", "rate": 0.5, "steps": 2},
    "error, nesterov": {"method": "error", "optimizer": "nesterov", "rate": 0.3, "steps": 2},
}
ON_STATES = {
    "state, sgd": {"method": "state", "optimizer": "sgd", "rate": 0.1, "steps": 6},
    "state, nesterov": {"method": "state", "optimizer": "nesterov", "rate": 0.1, "steps": 6},
}
ADAM = {"method": "error", "optimizer": "adam", "rate": 1e-3, "steps": 2}
SECANT_ON_STATES = {"method": "state", "optimizer": "secant", "steps": 6}


def mlp(activation):
    hidden = [layer for inputs in (16, 48, 48) for layer in (nn.Linear(inputs, 48), activation())]
    return nn.Sequential(*hidden, nn.Linear(48, 5))


class Residual(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Conv2d(4, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4), nn.GELU())

    def forward(self, x):
        return x + super().forward(x)


def pixel_resnet():
    return nn.Sequential(nn.Conv2d(3, 4, 1), Residual(), Residual(), nn.Conv2d(4, 2, 1))


def tokens(count):
    """Each sequence has a first token of its own, so that a model can fit any labels."""
    return torch.cat([torch.arange(4)[:, None], torch.randint(count, (4, 7))], dim=1)


# A model, its inputs and its targets. from_sequential makes layers of our own of GELU, and runs SiLU as a module.
PROBLEMS = {
    "mlp, classes": lambda: (mlp(nn.GELU), torch.randn(48, 16), torch.randint(5, (48,))),
    "mlp, dense": lambda: (mlp(nn.SiLU), torch.randn(32, 16), torch.randn(32, 5)),
    "resnet, classes": lambda: (ResNet((8, 8), classes=5), torch.randn(32, 3, 8, 8), torch.randint(5, (32,))),
    "resnet, dense": lambda: (pixel_resnet(), x := torch.randn(8, 3, 8, 8), 3 * x[:, :2].tanh()),
    "gpt, tokens": lambda: (GPT(24, 8, blocks=2, width=16), tokens(24), torch.randint(24, (4, 8))),
    "gpt, dense": lambda: (GPT(5, 8, blocks=2, width=16), tokens(5), torch.randn(4, 8, 5)),
}


class Problem(NamedTuple):
    model: nn.Module
    x: torch.Tensor
    y: torch.Tensor

    def loss(self):
        output = self.model(self.x).float()
        if self.y.is_floating_point():
            return F.mse_loss(output, self.y)
        return F.cross_entropy(output.flatten(0, -2), self.y.flatten())

    def to(self, device):
        return Problem(copy.deepcopy(self.model).to(device), self.x.to(device), self.y.to(device))

    def network(self, way):
        label_error = "squared" if self.y.is_floating_point() else "softmax"
        if way == "from_module":
            return pcn_dist.from_module(self.model, self.x, label_error=label_error)
        return pcn_dist.from_sequential(self.model, self.x.shape[1:], label_error=label_error)

    def take_gradients(self, scale=1):
        gradients = [weight.grad / scale for weight in self.model.parameters() if weight.dim() > 1]
        self.model.zero_grad()
        return gradients


@functools.cache
def problem_of(name, is_fitted):
    """A fitted model has a hundredth of its first cross-entropy, or a tenth of its first squared error."""
    torch.manual_seed(0)
    problem = Problem(*PROBLEMS[name]())
    optimizer = torch.optim.Adam(problem.model.parameters(), 0.02)
    goal = problem.loss().item() / (10 if problem.y.is_floating_point() else 100)
    for step in itertools.count():
        loss = problem.loss()
        if not is_fitted or loss < goal:
            return problem
        assert step < 500
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()


@without_tf32()
def by_the_loss(problem, inference, nudging, precision):
    """With no `inference` it is backprop. In fp16 the loss is scaled, as a user's would be."""
    criterion = pcn_dist.PredictiveCodingLoss(problem.model, nudging=nudging, **inference) if inference else None
    with torch.autocast(problem.x.device.type, DTYPES[precision], enabled=precision != "fp32"):
        loss = criterion(problem.loss) if criterion else problem.loss()
    scale = 2 ** round(10 - math.log2(loss.item()) / 2) if precision == "fp16" else 1
    (loss * scale).backward()
    return problem.take_gradients(scale)


def by_trainer(network, problem, inference, nudging, precision, **learning):
    learning |= {"nudging": nudging, "nudged": "loss", "reach": 0.03, "beta": 1.0}
    optimizer = torch.optim.SGD(problem.model.parameters(), lr=0)
    trainer = pcn_dist.Trainer(network, optimizer, inference | {"relative": True}, learning, precision)
    trainer.step(problem.x, problem.y)
    return problem.take_gradients()


def update_by(way, problem):
    if way == "loss":
        return functools.partial(by_the_loss, problem)
    return functools.partial(by_trainer, problem.network(way), problem)


def furthest(found, expected):
    """The largest relative distance of any weight's gradient. NaN stays NaN."""
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]).max())


def backprops_distances(problem):
    exact = by_the_loss(problem, None, None, "fp32")
    distances = {low: furthest(by_the_loss(problem, None, None, low), exact) for low in ("bf16", "fp16")}
    assert FACTOR * max(distances.values()) < 1  # or an update of zero would pass
    if isinstance(problem.model, ResNet):
        # Rounding flips a share of its ReLUs and maxima that is proportional to eps, and the distance is the root of
        # that. In fp16 so few flip that one pass of backprop may be lucky, and bf16's distance is the better guide.
        distances["fp16"] = max(distances["fp16"], distances["bf16"] / math.sqrt(8))
    return distances


WAYS = [(name, way) for name in PROBLEMS for way in ("loss", "from_module")]
WAYS += [(name, "from_sequential") for name in PROBLEMS if name.startswith("mlp")]


@pytest.mark.filterwarnings("ignore:This runs in fp32")
@pytest.mark.parametrize("device", CPU_AND_GPU)
@pytest.mark.parametrize("is_fitted", [False, True], ids=["fresh", "fitted"])
@pytest.mark.parametrize(("name", "way"), WAYS)
def test_each_update_is_about_as_near_fp32s_as_backprops_is(name, way, is_fitted, device):
    problem = problem_of(name, is_fitted).to(device)
    backprops = backprops_distances(problem)
    update = update_by(way, problem)
    methods = ON_ERRORS | ON_STATES if way == "from_sequential" else ON_ERRORS
    ratios = {}
    for method, nudging in itertools.product(methods, ["positive", "negative"]):
        exact = update(methods[method], nudging, "fp32")
        for precision, allowed in backprops.items():
            distance = furthest(update(methods[method], nudging, precision), exact)
            ratios[method, nudging, precision] = distance / allowed
    assert {case: ratio for case, ratio in ratios.items() if not ratio < FACTOR} == {}


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
@pytest.mark.parametrize("way", ["loss", "from_module"])
@pytest.mark.parametrize("inference", [*ON_STATES.values(), SECANT_ON_STATES, ADAM | {"method": "state"}])
def test_descent_on_a_hooked_models_states_warns_and_runs_in_fp32(inference, way, precision):
    update = update_by(way, problem_of("gpt, tokens", is_fitted=False))
    with pytest.warns(UserWarning, match="runs in fp32"):
        assert furthest(update(inference, "positive", precision), update(inference, "positive", "fp32")) == 0


def test_several_learning_steps_of_a_hooked_model_warn_and_run_in_fp32():
    problem = problem_of("gpt, tokens", is_fitted=False)
    update = functools.partial(update_by("from_module", problem), ON_ERRORS["inversion"], "positive", steps=2)
    with pytest.warns(UserWarning, match="runs in fp32.*learning.steps"):
        assert furthest(update("bf16"), update("fp32")) == 0
    network = problem.to("cpu").network("from_module")
    with pytest.warns(UserWarning, match="Call infer in fp32"):
        pcn_dist.learn(network, pcn_dist.infer(network, problem.x, problem.y, precision="bf16"), steps=2)


def test_descent_on_the_states_of_modules_warns_and_runs_in_fp32():
    problem = problem_of("mlp, dense", is_fitted=False)
    with pytest.warns(UserWarning, match="runs in fp32"):
        pcn_dist.infer(problem.network("from_sequential"), problem.x, problem.y, steps=1, precision="bf16")


@pytest.mark.parametrize(
    ("way", "inference"),
    [("loss", ADAM), ("from_module", ADAM), ("from_sequential", ADAM), ("from_sequential", SECANT_ON_STATES)],
)
def test_a_solver_that_magnifies_rounding_draws_a_warning(way, inference):
    with pytest.warns(UserWarning, match="far from.*fp32"):
        update_by(way, problem_of("mlp, classes", is_fitted=False))(inference, "positive", "bf16")


@pytest.mark.parametrize("way", ["loss", "from_module"])
def test_errors_far_below_a_latents_rounding_still_move_the_update_from_backprops(way):
    """In latents this large an error is a tenth of the gap between bf16 values, so plain rounding would lose it."""
    blocks = [nn.Sequential(nn.Conv2d(inputs, 8, 1), nn.GELU()) for inputs in (3, 8, 8)]
    model = nn.Sequential(*blocks, nn.Flatten(), nn.LayerNorm(8 * 64 * 64), nn.Linear(8 * 64 * 64, 5))
    problem = Problem(model, torch.randn(4, 3, 64, 64), torch.arange(4))
    update = update_by(way, problem)
    departures = {}
    for precision in ("fp32", "bf16"):
        settled, backprop = (update({"method": "inversion", "steps": n}, "positive", precision) for n in (3, 1))
        departures[precision] = (settled[-1] - backprop[-1]).flatten()
    share_kept = departures["bf16"] @ departures["fp32"] / departures["fp32"].square().sum()
    assert 0.8 < share_kept < 1.2


def test_a_loss_that_rounding_moves_as_far_as_inference_does_draws_a_warning(recwarn):
    """A large constant, which the last layer takes out again, leaves few bits for what the loss depends on."""
    problem = problem_of("mlp, classes", is_fitted=False).to("cpu")
    by_the_loss(problem, ON_ERRORS["inversion"], "positive", "bf16")
    assert not recwarn
    with torch.no_grad():
        problem.model[4].bias += 1000
        problem.model[6].bias -= 1000 * problem.model[6].weight.sum(1)
    with pytest.warns(UserWarning, match="moves this batch's loss by about"):
        by_the_loss(problem, ON_ERRORS["inversion"], "positive", "bf16")


@pytest.mark.parametrize(
    ("way", "error"), [*itertools.product(["loss", "from_module"], [1e-6, 1, 255]), ("from_module", 3e4)]
)
def test_fp16_takes_dense_targets_of_any_size(error, way):
    """Summed over these pixels, even errors of 1 are past fp16's range. Errors of a millionth are below it."""
    model = nn.Sequential(nn.Conv2d(1, 4, 1), nn.Tanh(), nn.Conv2d(4, 4, 1), nn.Tanh(), nn.Conv2d(4, 1, 1))
    nn.init.zeros_(model[4].bias)
    nn.init.constant_(model[4].weight, 0.1 if error >= 1 else 0)
    x = torch.rand(5, 1, 128, 128)
    problem = Problem(model, x, error * (1 + x))
    update = functools.partial(update_by(way, problem), ON_ERRORS["inversion"], "positive")
    found, expected = (torch.cat([part.flatten() for part in update(low)]) for low in ("fp16", "fp32"))
    assert furthest([found], [expected]) < 0.01


def test_fp16_takes_pixels_that_were_not_scaled():
    model = nn.Sequential(nn.Conv2d(1, 4, 1), nn.ReLU(), nn.Conv2d(4, 4, 1), nn.ReLU(), nn.Conv2d(4, 1, 1))
    for weight in model.parameters():
        nn.init.constant_(weight, 0.3)
    x = 255 * torch.rand(4, 1, 64, 64)
    update = functools.partial(update_by("from_module", Problem(model, x, x / 2)), ON_ERRORS["inversion"], "positive")
    assert furthest(update("fp16"), update("fp32")) < 0.01


class EndsIn(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def confidently_wrong(ending, logit):
    model = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 4), EndsIn(ending))
    model[2].bias.data = torch.tensor([logit, -logit, logit, -logit])
    return model


def gradients_of_trainer(model, x, y, label_error, precision):
    network = pcn_dist.from_module(model, x, at=["1"], label_error=label_error)
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    pcn_dist.Trainer(network, optimizer, {"method": "inversion", "steps": 1}, precision=precision).step(x, y)
    return Problem(model, x, y).take_gradients()


# An ending, and what it does to the logits.
ENDINGS = {
    "sigmoid": (torch.sigmoid, lambda z: z),
    "rearranged": (
        lambda z: z.sigmoid().float().view(-1, 2, 2).transpose(1, 2).flatten(1),
        lambda z: z[:, [0, 2, 1, 3]],
    ),
    "two heads": (lambda z: torch.cat([F.sigmoid(z[:, 2:]), z[:, :2].sigmoid()], 1), lambda z: z.roll(2, 1)),
    "softmax": (nn.Softmax(1), lambda z: z),
}


@pytest.mark.parametrize("precision", DTYPES)
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_confident_mistake_behind_a_sigmoid_or_softmax_has_its_gradient(ending, precision):
    """At these logits the probabilities are exactly 0 and 1 even in fp32."""
    function, on_logits = ENDINGS[ending]
    model = confidently_wrong(function, 120.0 if ending != "softmax" else 60.0)
    x = torch.randn(16, 8)
    logits = on_logits(model[:3](x))
    if ending == "softmax":
        model[2].bias.data[2] = -60  # so that rounding does not decide which class leads
        y = torch.ones(16, dtype=torch.long)
        F.cross_entropy(model[:3](x), y).backward()
    else:
        y = (logits < 0).float()
        (F.binary_cross_entropy_with_logits(logits, y, reduction="sum") / 16).backward()
    expected = Problem(model, x, y).take_gradients()
    label_error = "softmax" if ending == "softmax" else "bernoulli"
    assert furthest(gradients_of_trainer(model, x, y, label_error, precision), expected) < 0.02


def test_a_mean_of_sigmoids_is_taken_in_fp32_and_an_ending_that_cannot_be_followed_draws_a_warning():
    x = torch.randn(16, 8)
    y = torch.zeros(16, 2)
    model = confidently_wrong(lambda z: z.sigmoid().view(-1, 2, 2).mean(1), 7.0)
    (F.binary_cross_entropy(model(x), y, reduction="sum") / 16).backward()
    expected = Problem(model, x, y).take_gradients()
    assert furthest(gradients_of_trainer(model, x, y, "bernoulli", "bf16"), expected) < 0.02
    with pytest.warns(UserWarning, match="Let the model return logits"):
        gradients_of_trainer(confidently_wrong(lambda z: z[:, :2].clone().sigmoid_(), 7.0), x, y, "bernoulli", "bf16")
