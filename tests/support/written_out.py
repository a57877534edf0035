"""A plain model's energy, written out as a function of its latents, and its update by autograd."""

import torch
import torch.nn.functional as F

from pcn_dist.inference.config import InferenceConfig
from tests.support import reference


def changed(output, path, change):
    if not path:
        return change(output)
    return tuple(changed(part, path[1:], change) if i == path[0] else part for i, part in enumerate(output))


def forward(case, latent_of):
    """Each sample's loss, and the predictions in the order of their calls."""
    predictions = []

    def replace(prediction, axis):
        predictions.append(prediction.movedim(axis, 0))
        return latent_of(len(predictions) - 1, predictions[-1]).clone().movedim(0, axis)

    def hook(places, output):
        for path, axis in places:
            output = changed(output, path, lambda prediction, axis=axis: replace(prediction, axis))
        return output

    handles = [
        case.model.get_submodule(name).register_forward_hook(lambda _, __, output, places=places: hook(places, output))
        for name, places in case.latents.items()
    ]
    output = case.model(**case.x) if isinstance(case.x, dict) else case.model(case.x)
    for handle in handles:
        handle.remove()
    scores = output.movedim(-1, 1) if isinstance(case.x, dict) else output
    return reference.per_sample(F.cross_entropy(scores, case.y, reduction="none")), predictions


def gradients(case, inference, beta=1.0, reach=0.0, is_coupled=False):
    """Of the energy over β at the settled latents, for the mean over the labelled positions. Also that energy."""
    config = InferenceConfig(**inference)
    initial = [start.detach() for start in forward(case, lambda i, prediction: prediction)[1]]
    axes = [(2,) if start.dim() == 3 else tuple(range(1, start.dim())) for start in initial]
    sizes = [
        x.square().mean(a, keepdim=True).sqrt() if config.relative else 1 for x, a in zip(initial, axes, strict=True)
    ]
    variables = [torch.zeros_like(start, requires_grad=True) for start in initial]
    betas = torch.full([len(case.y)], beta, dtype=torch.float64)
    multipliers = [0] * len(initial)

    def measure(latent_of):
        latents = []
        losses, predictions = forward(case, lambda i, p: latents.append(latent_of(i, p)) or latents[-1])
        errors = [(x - p) / size for x, p, size in zip(latents, predictions, sizes, strict=True)]
        terms = (reference.per_sample(e.square() / 2 + m * e) for e, m in zip(errors, multipliers, strict=True))
        return betas * losses + sum(terms), latents, errors

    def now(method=config.method):
        return measure(lambda i, p: (p if method == "error" else initial[i]) + variables[i] * sizes[i])

    if reach:
        losses = now("error")[0] / beta
        absorbed = sum(reference.per_sample(g.square()) for g in torch.autograd.grad(losses.sum(), variables))
        share = losses.sum() / absorbed.sum() if is_coupled else losses / absorbed
        betas = betas.sign() * torch.minimum(betas.abs(), reach * share.detach())
    if config.optimizer == "secant":
        for rows in [slice(None)] if is_coupled else range(len(case.y)):
            reference.secant(lambda rows=rows: now()[0][rows].sum(), variables, config.steps)
    else:
        optimizer = reference.latent_optimizer(variables, config)
        for step in range(config.steps):
            if step and config.multipliers:
                multipliers = [m + config.multipliers * e.detach() for m, e in zip(multipliers, now()[2], strict=True)]
            turns = {"together": [variables], "sweep": [[v] for v in variables[::-1]]}
            for turn in turns.get(config.order, [variables[::-1][::2], variables[::-1][1::2]]):
                optimizer.zero_grad()
                now()[0].sum().backward(inputs=turn)
                optimizer.step()
    latents = [latent.detach() for latent in now()[1]]
    energies = measure(lambda i, p: latents[i])[0]
    weights = [weight for weight in case.model.parameters() if weight.requires_grad]
    return torch.autograd.grad((energies / betas).sum() / (case.y != -100).sum(), weights), energies.detach().mean()
