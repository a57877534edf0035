"""`inference.method: inversion` on explicit networks, against autograd in float64."""

import copy

import pytest
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist import Dense, InputError
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import residual_of
from pcn_dist.network.rules.inversion import sweep_down, sweep_up
from pcn_dist.network.rules.start import begin
from tests.network.rules.test_rules import assert_step_matches_autograd
from tests.support import reference
from tests.support.variants import DEEP, INVERSION, NUDGED, Cauchy, Variant, experiment_of, gradients_of

SAMPLES = 5

# `a` has three readers, the label reads two latents, and `idle` does not lead to the label.
BRANCHES = """nodes: {a: [8], b: [8], c: [6], idle: [3]}, predictions: {
    first: {sources: [input], target: a, activation: tanh},
    second: {sources: [a], target: b, skip: a, activation: tanh},
    third: {sources: [a, b], target: c, activation: tanh},
    aside: {sources: [b], target: idle},
    out: {sources: [c, a], target: label}}"""

MODELS = {
    "residual": Variant(f"{DEEP} model.activate=source model.precision_weights.up2=3 model.precision_weights.up6=2"),
    "conv": Variant("model.channels=[3,4] model.pool=[2,1] model.hidden=[6]"),
    "smooth-conv": Variant("model.channels=[3,4] model.pool=[2,1] model.pool_temperature=0.1 model.hidden=[6]"),
    "branches": Variant("", BRANCHES),
}


def problem(model):
    """A network with smooth activations, and its clamped nodes."""
    net = experiment_of([*MODELS[model].overrides, "model.activation=tanh"]).network
    labels = torch.eye(10, dtype=torch.float64)[torch.randint(10, (SAMPLES,))]
    return net, {"input": torch.rand(SAMPLES, 1, 8, 8, dtype=torch.float64), "label": labels}


def tasks_of(net, steps, relative=True):
    inference = InferenceConfig(method="inversion", steps=steps, relative=relative)
    return Tasks(net, inference, "fp32", LearningConfig(nudging="centred", nudged="loss"))


def with_precisions(net, fixed, latents, beta):
    """The values for `reference.energy`, with relative errors and a nudged loss."""
    forward = reference.detached(reference.feed_forward(net, fixed))
    values = fixed | latents | {("precision", "label"): torch.full([SAMPLES], beta, dtype=torch.float64)}
    for node in net.latents:
        values["precision", node] = forward[node][0].numel() / reference.per_sample(forward[node].square())
    return values


def state_gradient(net, fixed, latents, beta):
    """The norm of the written-out energy's gradient in the latents, each in units of its size."""
    leaves = {node: latents[node].detach().requires_grad_() for node in net.latents}
    values = with_precisions(net, fixed, leaves, beta)
    gradients = torch.autograd.grad(reference.energy(net, values), list(leaves.values()))
    squares = [
        reference.per_sample(g.square()) / values["precision", n] for n, g in zip(leaves, gradients, strict=True)
    ]
    return sum(squares).sum().sqrt()


@pytest.mark.parametrize(("beta", "relative"), [(0.3, True), (-0.3, True), (None, False)])
@pytest.mark.parametrize("model", MODELS)
def test_one_step_is_backprop(model, beta, relative):
    net, fixed = problem(model)
    tasks = tasks_of(net, steps=1, relative=relative)
    gradients = gradients_of(net, Clamps(fixed, {}, nudge=beta), tasks.inference, learning=tasks.learning)
    loss = reference.energy(net, reference.feed_forward(net, fixed))
    assert_close(list(gradients.values()), torch.autograd.grad(loss, list(net.parameters())), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("beta", [0.01, -0.01])
@pytest.mark.parametrize("model", MODELS)
def test_at_the_equilibrium_the_update_is_the_gradient_of_the_written_out_energy(model, beta):
    net, fixed = problem(model)
    settled = tasks_of(net, steps=40).settle(Clamps(fixed, {}, nudge=beta))
    latents = dict(settled.latents())
    forward = reference.feed_forward(net, fixed)
    assert state_gradient(net, fixed, latents, beta) < 1e-9 * state_gradient(net, fixed, forward, beta)

    with torch.no_grad():
        update = list(settled.gradients(1.0))
    energy = reference.energy(net, with_precisions(net, fixed, latents, beta))
    assert_close(update, torch.autograd.grad(energy / beta, list(net.parameters())), rtol=1e-7, atol=1e-9)
    backprop = torch.autograd.grad(reference.energy(net, forward), next(net.parameters()))[0]
    assert (update[0] - backprop).norm() > 1e-4 * backprop.norm()


@pytest.mark.parametrize("steps", [1, 3])
def test_the_residual_is_that_of_the_gradient_in_the_states_and_measuring_it_changes_no_update(steps):
    net, fixed = problem("residual")
    clamps = Clamps(fixed, {}, nudge=0.05)
    settled = tasks_of(net, steps).settle(clamps, residual=True)
    first = state_gradient(net, fixed, reference.feed_forward(net, fixed), 0.05)
    assert_close(
        residual_of(settled.stats.squared_gradients), state_gradient(net, fixed, settled.latents(), 0.05) / first
    )
    with torch.no_grad():
        unmeasured = tasks_of(net, steps).settle(clamps)
        assert_close(list(settled.gradients(1.0)), list(unmeasured.gradients(1.0)), rtol=0, atol=0)


@torch.no_grad()
def test_nothing_but_its_neighbours_values_enters_a_layers_update():
    """Each layer's new error, value and gradient are rebuilt exactly by a function that is given nothing else."""
    net, fixed = problem("residual")
    clamps = Clamps(fixed, {}, nudge=0.05)
    clamped = tasks_of(net, steps=1).settle(clamps).clamped
    state = begin(clamped, clamps)
    for _ in range(2):  # so that the top latent has a secant rate
        state = sweep_up(clamped, state, sweep_down(clamped, state))
    swept = sweep_down(clamped, state)
    moved = sweep_up(clamped, state, swept)
    learned = dict(zip(dict(net.named_parameters()), tasks_of(net, steps=3).settle(clamps).gradients(1.0), strict=True))
    before = {node: state.value(clamped.slices[node]) for node in net.shapes}
    after = {node: moved.value(clamped.slices[node]) for node in net.shapes}

    def u_of(node):
        return net.predictors(node)[0].precision_weight * swept.errors[node] / state.sizes[node] ** 2

    for number in range(1, 6):
        below, node, above = ["input", *net.latents][number - 1 : number + 2]
        layer = net.predictions[f"up{number - 1}"]
        reader = net.predictions[f"up{number}"]
        with torch.enable_grad():
            x = before[node].clone().requires_grad_()
            (feedback,) = torch.autograd.grad(reference.predicted(net, reader, {node: x}), x, u_of(above))
            prediction = reference.predicted(net, layer, {below: before[below]})
            (hebbian,) = torch.autograd.grad(prediction, layer.weight, u_of(node))
        assert_close(u_of(node), feedback)
        assert_close(after[node], reference.predicted(net, layer, {below: after[below]}) + swept.errors[node])
        assert_close(learned[f"up{number - 1}.weight"], -hebbian / 0.05)

    # The top latent's move follows from its own last move, and from the gradient of the loss at itself.
    top = net.latents[-1]
    with torch.enable_grad():
        x = before[top].clone().requires_grad_()
        loss = reference.term(net, net.predictions["up6"], {top: x, "label": fixed["label"]}).sum()
        (loss_gradient,) = torch.autograd.grad(loss, x)
    assert_close(u_of(top), reference.follow(-0.05 * loss_gradient, *state.memory[top])[0])


@pytest.mark.parametrize(
    "options",
    [
        "model.label_error=squared model.activation=identity",
        "learning.nudging=positive learning.steps=3",
        "learning.nudging=negative learning.beta=0.1 inference.relative=true train.micro_batch=2",
        "model.label_error=tests.support.variants:Cauchy model.precision_weights.up1=3",
        f"{NUDGED} {DEEP} model.activate=source model.scaling=mupc learning.steps=2 inference.relative=true",
        f"{NUDGED} learning.reach=0.01 inference.relative=true model.channels=[3] learning.steps=2 inference.steps=1",
        f"{NUDGED} learning.nudging=negative learning.reach=0.1 model.channels=[4,4] model.pool=[2,1] model.skips=true",
    ],
)
def test_it_composes_with_the_other_options(options):
    assert_step_matches_autograd(["model.hidden=[12,6]", INVERSION, "inference.steps=4", *options.split()])


def test_a_graph_with_several_readers_and_a_module_takes_the_references_steps():
    graph = BRANCHES.replace(", idle: [3]", "").replace("aside: {sources: [b], target: idle},", "")
    module = 'type: "tests.support.variants:NormedLinear", args: {inputs: 64, outputs: 8}'
    graph = graph.replace("target: a, activation: tanh", f"target: a, {module}")
    assert_step_matches_autograd(Variant(f"{NUDGED} {INVERSION} inference.relative=true", graph).overrides)


@pytest.mark.parametrize("start", ["forward", "given"])
def test_infer_ends_on_the_equilibrium_of_a_linear_network_and_records_the_way(start):
    """With x = 1, y = 1 and the weights 2 and 3, the energy (z - 2)² / 2 + (1 - 3 z)² / 2 is least at z = 0.5."""
    net = pcn_dist.build(1, 1, hidden=[1], activation="identity", label_error="squared").double()
    net.up0.weight.data.fill_(2)
    net.up1.weight.data.fill_(3)
    latents = None if start == "forward" else [[[7.0]]]
    state = pcn_dist.infer(net, [[1.0]], [1.0], record=True, steps=4, method="inversion", latents=latents)
    z = state.history.latents[0].flatten()
    assert_close([z[-1].item(), state.energy.item(), state.residual.item()], [0.5, 1.25, 0.0], rtol=0, atol=1e-12)
    assert_close(state.history.energies.sum(1), ((z - 2).square() + (1 - 3 * z).square()) / 2)
    assert len(z) == 5


def test_with_no_label_it_is_the_forward_pass():
    net, fixed = problem("branches")
    state = pcn_dist.infer(net, fixed["input"], steps=3, method="inversion")
    assert_close(state.output, reference.feed_forward(net, {"input": fixed["input"]})["label"].detach())
    assert state.energy == 0


@pytest.mark.parametrize("keys", [{"method": "inversion"}, {"multipliers": 1.0}], ids=str)
def test_the_objective_that_a_line_search_reads_has_the_update_as_its_gradient(keys):
    net, fixed = problem("branches")
    settled = Tasks(net, InferenceConfig(steps=3, **keys), "fp32").settle(Clamps(fixed, {}))
    with torch.no_grad():
        gradient = next(iter(settled.gradients(1.0)))
        objectives = []
        for step in (1e-6, -2e-6):
            net.first.weight.add_(gradient, alpha=step)
            objectives.append(settled.recompute().objective())
    assert_close((objectives[0] - objectives[1]) / 2e-6, gradient.square().sum(), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("precision", "tolerance"), [("bf16", 0.05), ("fp16", 0.005)])
def test_a_tiny_nudge_survives_low_precision(precision, tolerance):
    net, fixed = problem("residual")
    tasks = tasks_of(net, steps=3)
    exact = gradients_of(net, Clamps(fixed, {}, nudge=1e-5), tasks.inference, learning=tasks.learning)
    clamps = Clamps({node: values.float() for node, values in fixed.items()}, {}, nudge=1e-5)
    low = gradients_of(copy.deepcopy(net).float(), clamps, tasks.inference, precision, tasks.learning)
    assert all((low[name] - exact[name]).norm() < tolerance * exact[name].norm() for name in exact)


@pytest.mark.parametrize(
    ("model", "inference", "learning", "message"),
    [
        ({"kind": "generative"}, {}, {}, "needs a feed-forward pass"),
        ({"kind": "bidirectional"}, {}, {}, "needs a feed-forward pass"),
        ({}, {"start": "noise"}, {}, "needs a feed-forward pass"),
        ({"priors": {"x1": {"l2": 1}}}, {}, {}, "takes no model.priors"),
        ({}, {}, {"incremental": True}, "takes no learning.incremental"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(model, inference, learning, message):
    net = pcn_dist.build(4, 2, hidden=[3], **model)
    with pytest.raises(InputError, match=f"inference.method inversion .*{message}"):
        pcn_dist.Trainer(net, None, {"method": "inversion"} | inference, learning)


def test_a_free_input_and_a_latents_own_error_model_are_refused():
    with pytest.raises(InputError, match="inversion derives every latent from the input"):
        pcn_dist.infer(pcn_dist.build(4, 2, hidden=[3]), y=[0, 1], method="inversion")
    predictions = {"first": Dense(["input"], "a", error=Cauchy()), "out": Dense(["a"], "label")}
    net = pcn_dist.Network({"input": 4, "a": 3, "label": 2}, predictions)
    with pytest.raises(InputError, match="inversion needs a squared error"):
        pcn_dist.infer(net, torch.rand(2, 4), method="inversion")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("multipliers", 1.0),
        ("order", "sweep"),
        ("temperature", 1.0),
        ("tolerance", 0.1),
        ("momentum", 0.5),
        ("optimizer", "nesterov"),
        ("optimizer", "secant"),
        ("rate", "auto"),
    ],
)
def test_a_key_of_gradient_descent_is_refused_by_name(key, value):
    with pytest.raises(InputError, match=rf"inference.method inversion .* takes no inference.{key}( {value})?\.$"):
        InferenceConfig(method="inversion", **{key: value})
