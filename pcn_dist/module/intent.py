"""Catches the cases in which our loss of the labels is not what a model's user means."""

import inspect

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.nodes import LABEL, Clamps
from pcn_dist.module import calling, trials
from pcn_dist.module.calling import KEYWORD, USE_THE_LOSS
from pcn_dist.module.labels import NO_LABEL
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.probe import trial

_LABELS_KEYWORD = f"{KEYWORD}labels"


def dropped_losses(network: HookedNetwork) -> str | None:
    """Return a sentence on the auxiliary losses that the model returns and training would leave out, if any."""
    names = [name for name in network.info.losses if name != "loss"]
    if not names:
        return None
    return (
        f"The model returns {' and '.join(names)} beside its output. Only the output's loss against the labels would "
        f"be trained on, since nothing says how to weigh such an auxiliary loss. {USE_THE_LOSS}"
    )


@torch.no_grad()
def warn_of_another_loss(network: HookedNetwork) -> None:
    """Warn if the model computes a loss from the example's `labels` that is no plain cross-entropy."""
    example = network.info.short_example.to(next(network.parameters()).device)
    labels = example.fixed.get(_LABELS_KEYWORD)
    if "loss" not in network.info.losses or labels is None or network.label_error != "softmax":
        return
    with trial(network.model):
        result = calling.call(network.model, example.fixed, example.keywords)
    scores = calling.output_of(result).float()
    fits_classes_second = labels.shape == scores.shape[:1] + scores.shape[2:]
    fits_classes_last = labels.shape == scores.shape[:-1]
    if network.class_axis == 1 or (fits_classes_second and not fits_classes_last):
        scores = scores.movedim(1, -1)
    if labels.is_floating_point() or labels.shape != scores.shape[:-1] or (labels >= scores.shape[-1]).any():
        return
    labels = labels.where(labels >= 0, NO_LABEL)
    readings = [(scores, labels)]
    if labels.dim() == 2:
        readings.append((scores[:, :-1], labels[:, 1:]))  # a causal model shifts its labels
    ours = [F.cross_entropy(some.flatten(0, -2), wanted.flatten().long()) for some, wanted in readings]
    theirs = calling.losses_in(result)["loss"].float().mean()
    if not any(torch.isclose(loss, theirs, rtol=1e-2, equal_nan=True) for loss in ours):
        warn_caller(
            f"The model's own loss on the example is {theirs:.4g}, but training takes the plain cross-entropy, which "
            f"is {ours[0]:.4g}. {USE_THE_LOSS}"
        )


def check_labels_are_shifted(network: HookedNetwork, clamps: Clamps) -> None:
    """Catch a causal language model whose labels are its own input. It looks at one batch, and waits for the device."""
    example = network.info.short_example
    name = trials.tokens_node(example)
    if network.has_checked_labels or name is None or name not in clamps.fixed or not len(clamps.example):
        return
    if _repeats(clamps.fixed[LABEL], clamps.fixed[name]) and not trials.sees_later_tokens(network.model, example):
        _report_copying(network, clamps)
    network.has_checked_labels = True


def _repeats(labels: Tensor, tokens: Tensor) -> bool:
    """Whether each label is the token at its own position, and not the next one."""
    if labels.shape != tokens.shape:
        return False
    is_unlabelled = labels == NO_LABEL
    is_same = (labels == tokens) | is_unlabelled
    is_next = (labels[:, :-1] == tokens[:, 1:]) | is_unlabelled[:, :-1]
    return bool(is_same.all() and not is_next.all())


def _report_copying(network: HookedNetwork, clamps: Clamps) -> None:
    message = (
        "y repeats the input tokens, so this causal model would learn to copy them. Trainer does not shift the labels, "
        "as a Hugging Face model does: give it x = tokens[:, :-1] and the next tokens, y = tokens[:, 1:]. "
        + USE_THE_LOSS
    )
    # A model that takes labels shifts them itself, so its user cannot have meant this.
    if _LABELS_KEYWORD in clamps.fixed or "labels" in inspect.signature(network.model.forward).parameters:
        raise InputError(message)
    warn_caller(message)
