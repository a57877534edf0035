"""Chooses a hooked model's latents, by trying the candidates on its example.

A module *folds* the samples if it merges them with another axis, as in [samples * choices, ...]. Its samples cannot be
told apart, so with a latent there the whole batch shares one β and one rate.
"""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.loss import choice
from pcn_dist.module.calling import USE_THE_LOSS, Example
from pcn_dist.module.info import MODEL_ERRORS, ModuleInfo, describe, describe_whole

Describe = Callable[[Sequence[str]], ModuleInfo]


def choose_latents(
    model: nn.Module, example: Example, at: choice.At | None, *, guesses_folded: bool
) -> tuple[ModuleInfo, bool]:
    """Describe the model with latents at `at`, or at the best guess.

    Args:
        model: The user's.
        example: A batch of its inputs.
        at: The modules that get latents, or None to guess them.
        guesses_folded: Whether to guess blocks that fold the samples into another axis, where other modules do not.

    Returns:
        The description, and whether a batch can be cut into its samples.
    """
    failure = None
    if not _has_edge_list(example):
        try:
            return _choose(model, lambda names: describe(model, example, names), at, guesses_folded), True
        except InputError:
            raise
        except MODEL_ERRORS as error:
            failure = error
    try:
        return _choose(model, lambda names: describe_whole(model, example, names), at, guesses_folded=True), False
    except InputError:
        raise
    except MODEL_ERRORS as error:
        shapes = {name: list(x.shape) for name, x in example.fixed.items()}
        raise InputError(
            f"{type(model).__name__} cannot take 2 and 3 samples, along the first axis, of {shapes}, nor all of them: "
            f"{failure or error}. {USE_THE_LOSS}"
        ) from error


def _has_edge_list(example: Example) -> bool:
    """Whether a keyword seems to hold indices of the input's rows, as a graph's `edge_index` does.

    Such a model must not be tried on fewer rows: an index out of range is a fatal error on a GPU.
    """
    for key, value in example.keywords.items():
        if isinstance(value, Tensor) and value.numel() and not value.is_floating_point():
            looks_like_edges = "edge" in key or (value.dim() == 2 and 2 in value.shape)
            if looks_like_edges and 2 <= value.max() < example.samples:
                return True
    return False


def _choose(model: nn.Module, describe_with: Describe, at: choice.At | None, guesses_folded: bool) -> ModuleInfo:
    """Describe the model with latents at `at`, or else at the first guess that can have any."""
    if at is not None:
        return _named(describe_with, choice.named_by(model, at))
    passed_over = None
    for guess in choice.guesses(model):
        info = _usable_part(describe_with, [name for name in guess if name not in (INPUT, LABEL)])
        if info is None:
            continue
        if info.sample_axes is None and not guesses_folded:
            passed_over = passed_over or info
            continue
        if passed_over is not None:
            warn_caller(
                f"The blocks {', '.join(passed_over.axes)} get no latent, since they fold the samples into another "
                "axis. model.at can name them."
            )
        return info
    if passed_over is None:
        raise choice.no_blocks_error(model)
    return passed_over


def _named(describe_with: Describe, names: list[str]) -> ModuleInfo:
    """Describe the model with latents at the modules that the user named, or raise if one can have none."""
    info = describe_with(names)
    if info.flaws:
        raise InputError(" ".join(f"at: the module {name} {flaw}." for name, flaw in info.flaws.items()))
    if INPUT in names or LABEL in names:
        raise InputError(f"A latent cannot be named {INPUT} or {LABEL}. Rename that module.")
    return info


def _usable_part(describe_with: Describe, names: list[str]) -> ModuleInfo | None:
    """Describe the model with latents at those modules of a guess that should have one, if there are any."""
    if not names:
        return None
    info = describe_with(names)
    folded = info.folded_modules()
    if 0 < len(folded) < len(info.axes):  # without them, each sample keeps its own β and rate
        info = describe_with([name for name in info.axes if name not in folded])
    if info.axes and not info.weights[LABEL]:  # the model's last module gives the label, and no latent
        info = describe_with([name for name in info.axes if name not in info.reads[LABEL][-1:]])
    return info if info.axes else None
