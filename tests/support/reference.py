"""Training by autograd on the written-out energy. It reads a network's layout, and none of its rules."""

import math
from functools import partial

import torch
import torch.nn.functional as F

from pcn_dist import Conv, Dense
from pcn_dist.inference.secant_rate import MAX_RATE

FUNCTIONS = {
    "identity": lambda a: a,
    "relu": F.relu,
    "leaky_relu": lambda a: F.leaky_relu(a, 0.01),
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "gelu": F.gelu,
    "softmax": lambda a: a.softmax(1),
    "bernoulli": torch.sigmoid,
}


def smooth_maxima(images, pool, temperature):
    def of(window):
        pixels = window.flatten(2)
        return temperature * ((pixels / temperature).logsumexp(2) - math.log(pixels.shape[2]))

    rows = [torch.stack([of(window) for window in strip.split(pool, 3)], 2) for strip in images.split(pool, 2)]
    return torch.stack(rows, 2)


def slopes(function, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


def predicted(network, p, values, notes_gates=False):
    """A gate is held if `values` has its slopes, which `notes_gates` puts there."""

    def gate(place, function, x):
        key = ("gate", id(p), place)
        if notes_gates:
            values[key] = slopes(function, x)
        return values[key] * x if key in values else None

    def activate(place, name, x):
        held = gate(place, FUNCTIONS[name], x) if name in ("relu", "leaky_relu") else None
        return FUNCTIONS[name](x) if held is None else held

    sources = [activate(node, f.name, values[node]) for node, f in zip(p.sources, p.source_activations, strict=True)]
    shape = network.shapes[p.target]
    if isinstance(p, Dense):
        drive = F.linear(torch.cat([source.flatten(1) for source in sources], 1), p.weight * p.weight_factor, p.bias)
    elif isinstance(p, Conv):
        (x,) = sources
        if x.shape[2] < shape[1]:
            x = x.repeat_interleave(p.pool, 2).repeat_interleave(p.pool, 3)[:, :, : shape[1], : shape[2]]
        drive = F.conv2d(x, p.weight * p.weight_factor, p.bias, padding="same")
        if drive.shape[2] > shape[1] and p.pool_temperature:
            drive = smooth_maxima(drive, p.pool, p.pool_temperature)
        elif drive.shape[2] > shape[1]:
            maxima = partial(F.max_pool2d, kernel_size=p.pool, ceil_mode=True)
            held = gate("pool", maxima, drive)
            drive = maxima(drive) if held is None else F.avg_pool2d(held, p.pool, ceil_mode=True, divisor_override=1)
    else:
        drive = p.module(*sources) if hasattr(p, "module") else p.predict(None, sources)
    return activate("output", p.activation.name, drive.reshape(-1, *shape)) + (values[p.skip] if p.skip else 0)


def with_held_gates(network, values):
    """The values, and the slopes that every gate has at them."""
    values = dict(values)
    for p in network.predictions.values():
        predicted(network, p, values, notes_gates=True)
    return values


def term(network, p, values):
    mean, target = predicted(network, p, values), values[p.target]
    if p.error_model is not None:
        energy = p.error_model.energy(mean, target)
    elif p.activation.name == "softmax":
        energy = -target * mean.log()
    elif p.activation.name == "bernoulli":
        energy = -target * mean.log() - (1 - target) * (1 - mean).log()
    else:
        energy = (target - mean).square() / 2
    multiplier = values.get(("multiplier", id(p)), 0)  # the augmented Lagrangian
    precision = values.get(
        ("precision", p.target), torch.ones((), dtype=torch.float64)
    )  # β at the label, and 1 / size² at a latent
    precision = precision.view(*precision.shape, *[1] * (energy.dim() - precision.dim()))
    total = (
        p.precision_weight
        * precision
        * (energy + multiplier * (target - mean) if torch.is_tensor(multiplier) else energy)
    )
    return per_sample(total)


def per_sample(values):
    return values.reshape(len(values), -1).sum(1)


def energy(network, values, amortised=False, l1=True):
    """Summed over the batch. The weights also descend the amortised terms; the latents do not."""
    return sample_energies(network, values, amortised, l1).sum()


def sample_energies(network, values, amortised=False, l1=True):
    priors = network.latent_priors.items()
    total = sum(per_sample(l1 * prior.l1 * values[n].abs() + prior.l2 * values[n].square() / 2) for n, prior in priors)
    return total + sum(term(network, p, values) for p in network.predictions.values() if amortised or not p.amortised)


def feed_forward(network, known, errors=None):
    """Each missing node from the first prediction that can give it, plus its entry of `errors`."""
    values = dict(known)
    while not set(network.shapes) <= set(values):
        ready = (p for p in network.predictions.values() if p.target not in values and set(p.reads) <= set(values))
        p = next(ready)
        values[p.target] = predicted(network, p, values) + (errors or {}).get(p.target, 0)
    return values


def latent_optimizer(variables, config):
    if config.optimizer == "adam":
        return torch.optim.Adam(variables, config.rate, (config.momentum, 0.999))
    if config.optimizer.endswith(":Damped"):
        return torch.optim.SGD(variables, config.rate, 0.5)
    return torch.optim.SGD(variables, config.rate, config.momentum, nesterov=config.optimizer == "nesterov")


def descend(network, values, config, on_snapshot=None, chance=None):
    """Inference by torch's own optimizers. `on_snapshot` is called with each step's values, once their gradient is
    taken. `chance(step, node, kind)` gives the coin tosses and the normal noise."""
    targets = {p.target: p for p in network.predictions.values() if not p.amortised}
    as_errors = [node for node in network.latents if node in targets and config.method == "error"]
    variables = {node: values[node].detach().clone() for node in network.latents}
    variables |= {node: (values[node] - predicted(network, targets[node], values)).detach() for node in as_errors}
    sizes = {node: values.get(("precision", node), torch.ones((), dtype=torch.float64)) ** -0.5 for node in variables}
    variables = {node: variable / sizes[node] for node, variable in variables.items()}
    optimizers = {node: latent_optimizer([variable.requires_grad_()], config) for node, variable in variables.items()}
    values, calm = dict(values), 0

    def now():
        scaled = {node: variable * sizes[node] for node, variable in variables.items()}
        known = {node: scaled.get(node, value).clone() for node, value in values.items() if node not in as_errors}
        return feed_forward(network, known, scaled)

    if config.optimizer == "secant":
        secant(lambda: energy(network, now()), list(variables.values()), config.steps)
        return detached(now())
    for step in range(config.steps):
        before = detached(now())
        for p in network.predictions.values() if step and config.multipliers else ():
            if p.target in variables and not p.amortised:
                error, key = before[p.target] - predicted(network, p, before).detach(), ("multiplier", id(p))
                values[key] = values.get(key, 0) + config.multipliers * error
        turns = [network.latents] if config.order == "together" else [[node] for node in network.latents[::-1]]
        if config.order == "alternate":  # of a chain
            turns = [network.latents[::-1][::2], network.latents[::-1][1::2]]
        for nodes in turns:
            gradients = torch.autograd.grad(energy(network, now(), l1=False), [variables[node] for node in nodes])
            for node, gradient in zip(nodes, gradients, strict=True):
                move(
                    network,
                    node,
                    variables[node],
                    gradient,
                    optimizers[node],
                    config,
                    partial(chance or id, step, node),
                )
        after = now()
        if on_snapshot:
            on_snapshot(before)
        moved = sum((after[node] - before[node]).square().sum() for node in variables) ** 0.5
        calm = calm + 1 if moved < config.tolerance and step + 1 >= len(variables) else 0
        if calm == config.patience:
            break
    return detached(now())


def secant(energy_now, variables, steps):
    """Barzilai and Borwein's rates on one vector. A step that raises the energy is taken back, and its rate halved."""

    def at(x):
        torch.nn.utils.vector_to_parameters(x, variables)
        value = energy_now()
        return value.item(), torch.cat([g.flatten() for g in torch.autograd.grad(value, variables)])

    x = torch.cat([variable.detach().flatten() for variable in variables])
    value, gradient = at(x)
    rate = min(abs(value) / gradient.square().sum().item(), 1) if gradient.any() else 1
    for _ in range(steps):
        s = -rate * gradient
        new_value, new_gradient = at(x + s)
        y = new_gradient - gradient
        proposed = (s @ y / (y @ y)).item()
        proposed = proposed if proposed > 0 else rate
        if new_value <= value:
            x, value, gradient, rate = x + s, new_value, new_gradient, min(proposed, 1)
        else:
            rate = min(proposed, rate / 2)
    at(x)


@torch.no_grad()
def move(network, node, variable, gradient, optimizer, config, chance):
    if node in network.latent_priors:  # the gradient mapping of the proximal step
        threshold = config.rate * network.latent_priors[node].l1
        gradient = (variable - F.softshrink(variable - config.rate * gradient, threshold)) / config.rate
    old, variable.grad = variable.clone(), gradient
    optimizer.step()
    if config.temperature:
        variable += (2 * config.rate * config.temperature) ** 0.5 * chance("normal")
    if config.order == "random":
        variable.copy_(torch.where(chance("coin"), variable, old))


def invert(network, values, config):
    """Dynamic inversion by autograd. Returns the values that the last sweep down saw. A multiplier for each latent's
    prediction turns the error at those values into that sweep's."""
    predictor = {p.target: p for p in network.predictions.values() if not p.amortised}
    clamped = {node: value for node, value in values.items() if node not in network.latents}
    tops, errors = {}, None
    for _ in range(config.steps):
        if errors is not None:
            values = detached(feed_forward(network, clamped, errors))
        leaves = {node: values[node].clone().requires_grad_() for node in network.latents}
        pull = -term(network, predictor["label"], values | leaves).sum()  # its gradient at a latent is the feedback
        errors = {}
        for node in reversed([node for node in network.feed_forward_order if node in leaves]):
            (u,) = torch.autograd.grad(pull, leaves[node], retain_graph=True, materialize_grads=True)
            if node in predictor["label"].reads:
                tops[node] = follow(u, *tops.get(node, ()))
                u = tops[node][0]
            pull = pull + (u * predicted(network, predictor[node], values | leaves)).sum()
            errors[node] = u / predictor[node].precision_weight / values.get(("precision", node), 1)
    seen = {node: values[node] - predicted(network, predictor[node], values) for node in errors}
    return detached(values | {("multiplier", id(predictor[node])): errors[node] - seen[node] for node in errors})


def follow(feedback, u=None, last_gap=None, rate=None):
    """A top latent's u, its gap to the feedback before this move, and each sample's secant rate."""
    if u is None:
        return feedback, feedback, torch.ones(len(feedback), dtype=feedback.dtype)
    gap = feedback - u
    proposed = rate * per_sample(last_gap * (last_gap - gap)) / per_sample((last_gap - gap).square())
    rate = torch.where(proposed > 0, proposed, rate).clamp(max=MAX_RATE)
    return u + rate.view(-1, *[1] * (gap.dim() - 1)) * gap, gap, rate


def settle(network, values, config, chance=None):
    if config.method == "inversion":
        return invert(network, values, config)
    if not config.tolerance and config.optimizer != "secant":
        return descend(network, values, config, chance=chance)
    samples = range(len(values["input"]))
    alone = [descend(network, {node: value[i : i + 1] for node, value in values.items()}, config) for i in samples]
    return {node: torch.cat([sample[node] for sample in alone]) for node in alone[0]}


def detached(values):
    return {node: value.detach() for node, value in values.items()}


def precisions(network, values, config, beta):
    """Each latent's 1 / size², and each sample's β."""
    found = {}
    for node in network.latents if config.inference.relative else ():
        found["precision", node] = 1 / values[node].square().mean(tuple(range(1, values[node].dim())), keepdim=True)
    if not config.learning.nudges_loss:
        return found
    betas = torch.full([len(values["input"])], beta, dtype=torch.float64)
    if config.learning.reach:
        errors = {node: torch.zeros_like(values[node], requires_grad=True) for node in network.latents}
        losses = sample_energies(network, feed_forward(network, {n: values[n] for n in ("input", "label")}, errors))
        slopes = dict(zip(errors, torch.autograd.grad(losses.sum(), list(errors.values())), strict=True))
        absorbed = sum(per_sample(slope.square() / found.get(("precision", n), 1)) for n, slope in slopes.items())
        betas = betas.sign() * torch.minimum(betas.abs(), config.learning.reach * losses.detach() / absorbed)
    return found | {("precision", "label"): betas}


def sgd_step(network, loss, rate, clip=None):
    weights = list(network.parameters())
    gradients = torch.autograd.grad(loss, weights)
    if clip:
        rate *= min(1, clip / (torch.nn.utils.get_total_norm(gradients).item() + 1e-6))
    for weight, gradient in zip(weights, gradients, strict=True):
        weight.data -= rate * gradient


def train(network, config, x, y, initial, beta, chance=None):
    """One batch of plain SGD, in place."""
    learning, labels = config.learning, {"label": y} if "label" in network.shapes else {}
    rate = learning.rate / len(x) / (1 if learning.nudges_loss else beta or 1)
    if learning.rule == "backprop":
        sgd_step(network, energy(network, feed_forward(network, {"input": x} | labels)), rate)
        return
    if learning.nudging != "none" and not learning.nudges_loss:
        output = feed_forward(network, {"input": x})["label"].detach()
        labels = {"label": output + beta * (y - output)}
    past = {f"previous_{node}": x.new_zeros(len(x), *network.shapes[node]) for node in network.remembered}
    frames = []
    for frame in x.unbind(1) if past else [x]:
        values = detached(feed_forward(network, {"input": frame} | labels | initial | past))
        values |= precisions(network, values, config, beta)
        if config.inference.hold_gates:
            values = with_held_gates(network, values)
        if learning.incremental:
            descend(network, values, config.inference, lambda now: sgd_step(network, over_beta(network, now), rate))
            return
        frames.append(settle(network, values, config.inference, chance))
        past = {f"previous_{node}": frames[-1][node] for node in network.remembered}
    for _ in range(learning.steps):
        mean = sum(over_beta(network, values) for values in frames) / len(frames) / len(x)
        sgd_step(network, mean, rate * len(x), learning.clip)


def over_beta(network, values):
    return (sample_energies(network, values, True) / values.get(("precision", "label"), 1)).sum()
