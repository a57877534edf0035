"""Questions about a model that only running it can answer. Each leaves the model as it was."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT
from pcn_dist.loss.forward_pass import LatentSites
from pcn_dist.loss.settle import find_stem
from pcn_dist.loss.stem import stem_candidates
from pcn_dist.module import calling
from pcn_dist.module.calling import KEYWORD, Example
from pcn_dist.module.info import MODEL_ERRORS
from pcn_dist.module.probe import trial


@torch.no_grad()
def moving_buffers(model: nn.Module, example: Example) -> list[str]:
    """Return the names of the buffers that a pass in training mode changes, as it does batch norm's statistics."""
    before = {name: buffer.clone() for name, buffer in model.named_buffers()}
    with trial(model), calling.in_mode(model, is_training=True):
        _output(model, example)
        moved = {
            name
            for name, buffer in model.named_buffers()
            if name in before and buffer.shape == before[name].shape and not torch.equal(buffer, before[name])
        }
    # A norm's statistics count even if this example happens to leave them, or it is not called on it.
    norms = {name for name, module in model.named_modules() if hasattr(module, "track_running_stats")}
    return [name for name in before if name in moved or name.rpartition(".")[0] in norms]


def mixes_samples(model: nn.Module, example: Example) -> bool:
    """Whether anything but batch norm lets one sample change another's output."""
    beside_another = _eval_output(model, example.rows([0, 1]))[0]
    beside_itself = _eval_output(model, example.rows([0, 0]))[0]
    return beside_another.shape == beside_itself.shape and not is_close(beside_another, beside_itself)


def sees_later_tokens(model: nn.Module, example: Example) -> bool:
    """Whether the first half of a sample's output changes with the second half of its tokens."""
    name = tokens_node(example)
    assert name is not None
    tokens = example.fixed[name]
    half = tokens.shape[1] // 2
    # Token 0 becomes 1 and any other becomes 0, so each one changes and stays within the vocabulary.
    other_tokens = torch.cat([tokens[:, :half], (tokens[:, half:] == 0).to(tokens.dtype)], dim=1)
    changed = Example({**example.fixed, name: other_tokens}, example.keywords)
    return half > 0 and not is_close(_eval_output(model, example)[:, :half], _eval_output(model, changed)[:, :half])


def tokens_node(example: Example) -> str | None:
    """Return the name of the input that holds a sequence of tokens for each sample, if there is one."""
    for name in (INPUT, f"{KEYWORD}input_ids", *example.fixed):
        tensor = example.fixed.get(name)
        if tensor is not None and tensor.dim() == 2 and tensor.dtype in (torch.int64, torch.int32):
            return name
    return None


def is_close(a: Tensor, b: Tensor) -> bool:
    """Whether two outputs differ by no more than rounding."""
    tolerance = max(1e-3, 4 * torch.finfo(a.dtype).eps)
    typical_size = float(a.nan_to_num(0, 0, 0).abs().mean())
    return torch.allclose(a, b, rtol=tolerance, atol=tolerance * typical_size, equal_nan=True)


@torch.no_grad()
def _eval_output(model: nn.Module, example: Example) -> Tensor:
    with trial(model), calling.in_mode(model, is_training=False):
        return _output(model, example)


def _output(model: nn.Module, example: Example) -> Tensor:
    example = example.to(next(model.parameters()).device)
    return calling.output_of(calling.call(model, example.fixed, example.keywords))


def stem_of(model: nn.Module, sites: LatentSites, example: Example) -> list[str]:
    """Return the names of the modules below the first latent that can be skipped with no change on the example."""
    example = example.to(next(model.parameters()).device)

    def closure() -> Tensor:
        output = calling.output_of(calling.call(model, example.fixed, example.keywords))
        return output.flatten()  # each value stands for a row's loss, so that all are compared

    sites = replace(sites, stem=stem_candidates(model, set(sites.modules.values())))
    try:
        with trial(model):
            closure()  # a first pass may set a model up
            stem = find_stem(model, sites, closure)
    except (InputError, *MODEL_ERRORS):  # a real batch will say what is wrong
        return []
    return [name for name, module in model.named_modules() if module in stem]
