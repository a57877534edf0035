"""A user's model, and where its latents are."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.engine.module import calling
from pcn_dist.engine.module.info import Example, Survey, mixes_samples, moving_buffers, survey
from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel, find_error_model
from pcn_dist.inference.model_state import Buffer, values_of
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.loss import choice
from pcn_dist.network.network import Network
from pcn_dist.text_table import aligned

_INNER = "model."
BatchNorm = nn.modules.batchnorm._BatchNorm


class HookedNetwork(Network):
    """Each latent, and the label, is predicted by all that the model does between it and the latents before.

    It shares the model's parameters, and its state dict is the model's.
    """

    def __init__(
        self,
        model: nn.Module,
        example: Example,
        at: choice.At | None,
        label_error: str | ErrorModel,
        class_axis: int | None,
    ) -> None:
        nn.Module.__init__(self)
        if not len(next(iter(example.fixed.values()))):
            raise InputError("The example has no samples.")
        if any(weight.dtype in (torch.float16, torch.bfloat16) for weight in model.parameters()):
            raise InputError(
                "The model's weights have 16 bits, in which small updates are lost. Call .float() on it, and ask for "
                "precision bf16 or fp16."
            )
        self.model, self.label_error, self.training = model, find_error_model(label_error), model.training
        self.standing_keywords = calling.standing_keywords(model)
        example = Example(example.fixed, {**self.standing_keywords, **example.keywords})
        self.example = example.rows([0, 1], torch.device("cpu"))
        try:
            self._adopt(_chosen(model, example, at))
        except InputError:
            raise
        except (RuntimeError, TypeError, ValueError, IndexError, AssertionError) as error:
            shapes = {name: list(x.shape) for name, x in example.fixed.items()}
            raise InputError(
                f"{type(model).__name__} cannot take 2 and 3 samples, along the first axis, of {shapes}: {error}"
            ) from error
        self.predictions, self.latent_priors, self.remembered, self.starts_from_noise = {}, {}, [], False
        self.class_axis = self.survey.softmax_axis if class_axis is None else class_axis
        self.register_state_dict_post_hook(_without_prefix)
        self.register_load_state_dict_pre_hook(_with_prefix)
        self._check_label()
        if self.mixes_samples and not any(isinstance(module, BatchNorm) for module in model.modules()):
            warnings.warn(
                "One sample changes another's output in this model, so they settle as one, and micro-batches and "
                "ranks change the result. If the first axis of its input is time, wrap it so that samples come first.",
                stacklevel=4,
            )

    def _adopt(self, found: Survey) -> None:
        model, example = self.model, self.example
        self.survey, self.latents, self._layout = found, list(found.axes), _layout_of(model)
        self.shapes = {INPUT: tuple(next(iter(example.fixed.values())).shape[1:]), **found.shapes}
        self.moving, self.mixes_samples = moving_buffers(model, example), mixes_samples(model, example)
        self.reuses_constants: bool | None = None  # until that has been tried

    def follow_model(self) -> None:
        if _layout_of(self.model) != self._layout:
            self._adopt(_chosen(self.model, self.example, self.latents))

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.model(*arguments, **keywords)

    def __repr__(self) -> str:
        weights, rows = dict(self.model.named_parameters()), [["prediction", "from", "shape", "weights", "parameters"]]
        for name in self.energy_names:
            own = [key for key in self.survey.weights[name] if key in weights]
            reads, count = ", ".join(self.survey.reads[name]) or INPUT, sum(weights[key].numel() for key in own)
            rows.append([name, reads, str(list(self.shapes[name])), f"{count:,}", ", ".join(_briefly(own, weights))])
        unused = [key for key in weights if not any(key in own for own in self.survey.weights.values())]
        title = f"{type(self.model).__name__} of {sum(w.numel() for w in weights.values()):,} weights, with hooks"
        return "\n".join([title, *aligned(rows), *[f"unused: {', '.join(_briefly(unused, weights))}"] * bool(unused)])

    def listed_weights(self) -> list[nn.Parameter]:
        return list(self.model.parameters())

    def weights_by_prediction(self) -> dict[str, list[nn.Parameter]]:
        weights = dict(self.model.named_parameters())
        return {name: [weights[key] for key in own if key in weights] for name, own in self.survey.weights.items()}

    def outer_weights(self) -> set[nn.Parameter]:
        tables = {w for module in self.modules() if isinstance(module, nn.Embedding) for w in module.parameters()}
        return {*tables, *self.weights_by_prediction()[LABEL]}

    def multiply_adds(self) -> int:
        return sum(weight.numel() for weight in self.parameters())

    @property
    def energy_names(self) -> list[str]:
        return [*self.latents, LABEL]

    @property
    def is_discriminative(self) -> bool:
        return True

    @property
    def loss_column(self) -> int:
        return len(self.latents)

    @property
    def couples_samples(self) -> bool:
        """In its present mode."""
        norms = (module for module in self.model.modules() if isinstance(module, BatchNorm))
        return self.mixes_samples or any(norm.training or norm.running_mean is None for norm in norms)

    @property
    def depends_on_grouping(self) -> bool:
        """Whether it matters which samples pass together, as it does to batch norm and to dropout's masks."""
        dropouts = (module for module in self.model.modules() if isinstance(module, nn.modules.dropout._DropoutNd))
        return self.couples_samples or any(dropout.training and dropout.p for dropout in dropouts)

    def moving_buffers(self) -> list[Buffer]:
        paths = (name.rpartition(".") for name in self.moving)
        buffers = [(self.model.get_submodule(owner), name) for owner, _, name in paths]
        return [(module, name) for module, name in buffers if module._buffers.get(name) is not None]

    def advance_statistics(self, summed: Tensor) -> None:
        """By the mean of the micro-batches' moves. `summed` ends with their number."""
        buffers = values_of(self.moving_buffers())
        moves = (summed[:-1] / summed[-1].clamp_min(1)).split([buffer.numel() for buffer in buffers])
        pairs = [(buffer, move.view_as(buffer)) for buffer, move in zip(buffers, moves, strict=True)]
        torch._foreach_add_(buffers, [(m if b.is_floating_point() else m.round()).to(b.dtype) for b, m in pairs])

    def _check_label(self) -> None:
        shape, axis = self.shapes[LABEL], self.class_axis
        if axis is not None and axis not in (-1, 1, len(shape)):
            raise InputError(
                f"The classes must lie along the output's last axis, -1, or its second, 1, and not along {axis}."
            )
        self.class_axis = -1 if len(shape) <= 1 or axis == len(shape) else axis
        if self.label_error == "softmax" and shape in ((), (1,)):
            raise InputError(
                "A softmax over one output is always 1. Use label_error='squared' for regression, or 'bernoulli'."
            )


def _chosen(model: nn.Module, example: Example, at: choice.At | None) -> Survey:
    if at is not None:
        found = survey(model, example, names := choice.named_by(model, at))
        if not names:
            raise InputError("at is empty, so the model would have no latent. Name some of its modules.")
        if found.flaws:
            raise InputError(" ".join(f"at: the module {name} {flaw}." for name, flaw in found.flaws.items()))
        if {INPUT, LABEL} & {*names}:
            raise InputError(f"A latent cannot be named {INPUT} or {LABEL}. Rename that module.")
        return found
    for names in choice.guesses(model):
        found = survey(model, example, [name for name in names if name not in (INPUT, LABEL)]) if names else Survey()
        if found.axes and not found.weights[LABEL]:  # the model's last module gives the label, and no latent
            found = survey(model, example, [name for name in found.axes if name not in found.reads[LABEL][-1:]])
        if found.axes:
            return found
    raise InputError(
        f"{type(model).__name__} has no inner module that can have a latent, so training it would be plain backprop. "
        "Split it into modules, or name them with at=."
    )


def _layout_of(model: nn.Module) -> list[tuple[Any, ...]]:
    return [
        (name, module, [(key, w is None or w.shape) for key, w in module._parameters.items()], list(module._buffers))
        for name, module in model.named_modules()
    ]


def _briefly(keys: Sequence[str], weights: Mapping[str, Tensor]) -> Iterator[str]:
    """A module's name stands for all of its parameters."""
    others = {prefix for key in weights.keys() - set(keys) for prefix in _prefixes(key)}
    yield from dict.fromkeys(next(prefix for prefix in _prefixes(key) if prefix not in others) for key in keys)


def _prefixes(key: str) -> list[str]:
    parts = key.split(".")
    return [".".join(parts[: count + 1]) for count in range(len(parts))]


def _without_prefix(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    own = [(key, state.pop(key)) for key in list(state) if key.startswith(prefix + _INNER)]
    state.update({prefix + key.removeprefix(prefix + _INNER): value for key, value in own})


def _with_prefix(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    own = [(key, state.pop(key)) for key in list(state) if key.startswith(prefix)]
    state.update({prefix + _INNER + key.removeprefix(prefix): value for key, value in own})
