"""Training by autograd on the written-out energy. It reads a network's layout, and none of its rules."""

import torch
import torch.nn.functional as F

from pcn_dist import Conv, Dense
from pcn_dist.model.activations import ACTIVATIONS

FUNCTIONS = {
    "identity": lambda a: a,
    "relu": F.relu,
    "leaky_relu": lambda a: F.leaky_relu(a, 0.01),
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "gelu": F.gelu,
    "softmax": lambda a: a.softmax(1),
}


def predicted(network, p, values):
    sources, shape = [values[node] for node in p.sources], network.shapes[p.target]
    if isinstance(p, Dense):
        drive = F.linear(torch.cat([source.flatten(1) for source in sources], 1), p.weight, p.bias)
    elif isinstance(p, Conv):
        (x,) = sources
        if x.shape[2] < shape[1]:
            x = x.repeat_interleave(p.pool, 2).repeat_interleave(p.pool, 3)[:, :, : shape[1], : shape[2]]
        drive = F.conv2d(x, p.weight, p.bias, padding="same")
        if drive.shape[2] > shape[1]:
            drive = F.max_pool2d(drive, p.pool, ceil_mode=True)
    else:
        drive = p.module(*sources) if hasattr(p, "module") else p.predict(None, sources)
    name = next(name for name, activation in ACTIVATIONS.items() if activation is p.activation)
    return FUNCTIONS[name](drive.reshape(-1, *shape)) + (values[p.skip] if p.skip else 0)


def term(network, p, values):
    mean, target = predicted(network, p, values), values[p.target]
    energy = -(target * mean.log()).sum() if p.activation.is_softmax else (target - mean).square().sum() / 2
    return p.precision_weight * energy


def energy(network, values, amortised=False):
    """Summed over the batch. The weights also descend the amortised terms; the latents do not."""
    return sum(term(network, p, values) for p in network.predictions.values() if amortised or not p.amortised)


def feed_forward(network, known, errors=None):
    """Each missing node from the first prediction that can give it, plus its entry of `errors`."""
    values = dict(known)
    while len(values) < len(network.shapes):
        ready = (p for p in network.predictions.values() if p.target not in values and set(p.reads) <= set(values))
        p = next(ready)
        values[p.target] = predicted(network, p, values) + (errors or {}).get(p.target, 0)
    return values


def descend(network, values, config, on_snapshot=None):
    """Inference on the latents. `on_snapshot` is called with each step's values, once their gradient is taken."""
    targets = {p.target: p for p in network.predictions.values() if not p.amortised}
    as_errors = [node for node in network.latents if node in targets and config.method == "error"]
    variables = {node: values[node].detach() for node in network.latents}
    variables |= {node: (values[node] - predicted(network, targets[node], values)).detach() for node in as_errors}

    def values_of(variables):
        known = {node: variables.get(node, value).clone() for node, value in values.items() if node not in as_errors}
        return feed_forward(network, known, variables)

    velocities, calm = dict.fromkeys(variables, 0), 0
    for step in range(config.steps):
        before = values_of({node: variable.requires_grad_() for node, variable in variables.items()})
        gradients = torch.autograd.grad(energy(network, before), list(variables.values()))
        if on_snapshot:
            on_snapshot(detached(before))
        for node, gradient in zip(network.latents, gradients, strict=True):
            velocities[node] = config.momentum * velocities[node] - config.rate * gradient
            variables[node] = variables[node].detach() + velocities[node]
        after = values_of(variables)
        moved = sum((after[node] - before[node]).square().sum() for node in variables) ** 0.5
        calm = calm + 1 if moved < config.tolerance and step + 1 >= len(variables) else 0
        if calm == config.patience:
            break
    return detached(values_of(variables))


def settle(network, values, config):
    if not config.tolerance:
        return descend(network, values, config)
    samples = range(len(values["input"]))
    alone = [descend(network, {node: value[i : i + 1] for node, value in values.items()}, config) for i in samples]
    return {node: torch.cat([sample[node] for sample in alone]) for node in values}


def detached(values):
    return {node: value.detach() for node, value in values.items()}


def sgd_step(network, loss, rate):
    weights = list(network.parameters())
    for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
        weight.data -= rate * gradient


def train(network, config, x, y, starts, beta):
    """One batch of plain SGD, in place."""
    learning, labels = config.learning, {"label": y} if "label" in network.shapes else {}
    rate = learning.rate / len(x) / beta
    if learning.rule == "backprop":
        sgd_step(network, energy(network, feed_forward(network, {"input": x} | labels)), rate)
        return
    if learning.nudging != "none":
        output = feed_forward(network, {"input": x})["label"].detach()
        labels = {"label": output + beta * (y - output)}
    past = {f"previous_{node}": x.new_zeros(len(x), *network.shapes[node]) for node in network.remembered}
    frames = []
    for frame in x.unbind(1) if past else [x]:
        values = detached(feed_forward(network, {"input": frame} | labels | starts | past))
        if learning.incremental:
            descend(network, values, config.inference, lambda now: sgd_step(network, energy(network, now, True), rate))
            return
        frames.append(settle(network, values, config.inference))
        past = {f"previous_{node}": frames[-1][node] for node in network.remembered}
    for _ in range(learning.steps):
        sgd_step(network, sum(energy(network, values, True) for values in frames), rate / len(frames))
