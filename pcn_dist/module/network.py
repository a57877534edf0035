"""`HookedNetwork`: a user's model in the shape of a `Network`, with what trial passes have shown of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.error_models import ErrorModel, find_error_model
from pcn_dist.inference.moving_weights import undoing_changes_to_weights
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.loss.choice import At, check_is_not_scripted
from pcn_dist.loss.forward_pass import LatentSites
from pcn_dist.module import calling, trials
from pcn_dist.module.calling import USE_THE_LOSS, Example
from pcn_dist.module.choosing import choose_latents
from pcn_dist.module.statistics import RunningStatistics
from pcn_dist.module.table import as_table
from pcn_dist.network.network import Network
from pcn_dist.pickling import picklable

_PREFIX = "model."


@picklable
class HookedNetwork(Network):
    """A model in which each latent, and the label, is predicted by all that lies between it and the latents before.

    It shares the model's parameters, and its state dict is the model's.

    Args:
        model: The user's, which is left as it is.
        example: A batch of its inputs.
        at: The modules whose outputs become latents. None takes the repeated blocks.
        label_error: What a mismatch at the label costs.
        class_axis: Of the output, if it is known.
        guesses_folded: Whether the repeated blocks are taken even if they *fold* the samples: merge them with another
            axis, as in [samples * choices, ...], so that no axis has one entry for each sample.
    """

    seeded_blocks: Sequence[str] = ()  # under `learning.sync: stages`, those that each get a seed of their own

    def __init__(
        self,
        model: nn.Module,
        example: Example,
        at: At | None,
        label_error: str | ErrorModel,
        class_axis: int | None,
        *,
        guesses_folded: bool = True,
    ) -> None:
        nn.Module.__init__(self)  # `Network` would build predictions from a list, and there is none
        if not example.samples:
            raise InputError("The example has no samples.")
        self.model = model
        self.check_weights()
        self.training = model.training
        self.label_error = find_error_model(label_error)
        self.predictions = {}
        self.latent_priors = {}
        self.remembered = []
        self.starts_from_noise = False
        check_is_not_scripted(model)
        self.standing_keywords = calling.standing_keywords(model)
        self.has_checked_labels = False
        self.precisions: dict[str, float] = {}  # by latent; a missing one is 1
        example = Example(example.fixed, {**self.standing_keywords, **example.keywords})
        with undoing_changes_to_weights(model, only_frozen=True) as moving_weights:
            self._study(example, at, guesses_folded=guesses_folded)
        if moving_weights:
            warn_caller(
                f"The model's forward pass changes frozen weights, such as {next(iter(moving_weights))}, and will do "
                f"so in every pass of inference. Move that update out of the forward pass. {USE_THE_LOSS}"
            )
        self.class_axis = self._checked_class_axis(self.info.softmax_axis if class_axis is None else class_axis)
        self.register_state_dict_post_hook(_remove_prefix)
        self.register_load_state_dict_pre_hook(_add_prefix)
        if self._mixes_samples and not any(isinstance(part, torch_private.BATCH_NORMS) for part in model.modules()):
            warn_caller(
                "One sample changes another's output in this model, so they settle as one, and micro-batches and "
                "ranks change the result. If the first axis of its input is time, wrap it so that samples come first."
            )

    def _study(self, example: Example, at: At | None, *, guesses_folded: bool) -> None:
        """Run the trial passes, and keep what they show."""
        self.info, self.is_divisible = choose_latents(self.model, example, at, guesses_folded=guesses_folded)
        self.example = (example.rows([0, 1]) if self.is_divisible else example).to(torch.device("cpu"))
        self.latents = list(self.info.axes)
        self.shapes = {INPUT: tuple(next(iter(example.fixed.values())).shape[1:]), **self.info.shapes}
        self.statistics = RunningStatistics(self.model, trials.moving_buffers(self.model, self.info.short_example))
        self.stem: list[str] | None = None  # the modules that inference skips, once `try_stem` has found them
        self._mixes_samples = self.is_divisible and trials.mixes_samples(self.model, self.info.short_example)
        self._layout = _layout_of(self.model)

    def follow_model(self) -> None:
        """Run the trial passes again if the model's modules or parameters have changed, as by pruning."""
        if _layout_of(self.model) != self._layout:
            self._study(self.example, self.latents, guesses_folded=True)

    def sites(self, samples: int, *, has_latents: bool = True) -> LatentSites:
        """Return where the latents lie in a batch of so many samples."""
        modules = {name: self.model.get_submodule(name) for name in self.latents if has_latents}
        sample_axes = self.info.sample_axes
        rows = 1 if sample_axes is None else samples
        return LatentSites(modules, sample_axes, rows, has_known_closure=True, precisions=self.precisions)

    def try_stem(self) -> None:
        """Find out, once, which modules below the first latent need to run only in a batch's first pass."""
        if self.stem is None:
            example = self.info.short_example
            self.stem = trials.stem_of(self.model, self.sites(example.samples), example)

    def stem_modules(self) -> list[nn.Module]:
        """Return the modules that `try_stem` has found."""
        return [self.model.get_submodule(name) for name in self.stem or ()]

    def check_weights(self) -> None:
        """Refuse to train weights of 16 bits. Frozen ones may have them, as the base of a LoRA model does."""
        if any(weight.requires_grad and weight.dtype.itemsize < 4 for weight in self.model.parameters()):
            raise InputError(
                "The model's weights have 16 bits, in which small updates are lost. Call .float() on it, and ask for "
                f"precision bf16 or fp16. Or freeze them. {USE_THE_LOSS}"
            )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def __repr__(self) -> str:
        return as_table(self.model, self.info)

    def listed_weights(self) -> list[nn.Parameter]:
        return list(self.model.parameters())

    def weights_by_prediction(self) -> dict[str, list[nn.Parameter]]:
        weights = dict(self.model.named_parameters())
        return {name: [weights[key] for key in keys if key in weights] for name, keys in self.info.weights.items()}

    def outer_weights(self) -> set[nn.Parameter]:
        embeddings = [module for module in self.modules() if isinstance(module, nn.Embedding)]
        tables = {weight for embedding in embeddings for weight in embedding.parameters()}
        return tables | set(self.weights_by_prediction()[LABEL])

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
        """Whether, in the model's present mode, its samples must settle as one."""
        if self._mixes_samples or self.info.sample_axes is None:
            return True
        norms = (module for module in self.model.modules() if isinstance(module, torch_private.BATCH_NORMS))
        return any(norm.training or norm.running_mean is None for norm in norms)

    def _checked_class_axis(self, axis: int | None) -> int | None:
        """Return the axis as -1 or 1, or None while it is not known."""
        shape = self.shapes[LABEL]
        if axis is not None and axis not in (-1, 1, len(shape)):
            raise InputError(
                f"The classes must lie along the output's last axis, -1, or its second, 1, and not along {axis}."
            )
        if self.label_error == "softmax" and shape in ((), (1,)):
            raise InputError(
                "A softmax over one output is always 1. Use label_error='squared' for regression, or 'bernoulli'."
            )
        return -1 if len(shape) <= 1 or axis == len(shape) else axis


def _layout_of(model: nn.Module) -> list[tuple[Any, ...]]:
    """Return what changes when a model is pruned or parametrized, or one of its modules is replaced."""
    layout = []
    for name, module in model.named_modules():
        weights = vars(module)[torch_private.PARAMETERS_ATTRIBUTE]
        shapes = [(key, weight is None or weight.shape) for key, weight in weights.items()]
        layout.append((name, module, shapes, list(vars(module)[torch_private.BUFFERS_ATTRIBUTE])))
    return layout


@picklable
def _remove_prefix(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    _rename_keys(state, prefix + _PREFIX, prefix)


@picklable
def _add_prefix(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    _rename_keys(state, prefix, prefix + _PREFIX)


def _rename_keys(state: dict[str, Any], old_prefix: str, new_prefix: str) -> None:
    renamed = {
        new_prefix + key.removeprefix(old_prefix): state.pop(key) for key in list(state) if key.startswith(old_prefix)
    }
    state.update(renamed)
