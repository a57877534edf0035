"""`HuggingFaceMixin`, which makes a trainer of transformers or TRL train by predictive coding.

It imports neither library: all that it needs comes from the trainer that it is mixed into.
"""

import copy
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.loss.criterion import PredictiveCodingLoss
from pcn_dist.loss.options import checked_restore

# To a type checker, the mixin has whatever a trainer has.
if TYPE_CHECKING:
    _Trainer: Any
else:
    _Trainer = object

_STATE_FILE = "predictive_coding.pt"  # in each checkpoint, beside the optimizer's


class HuggingFaceMixin(_Trainer):
    """Makes Hugging Face's `Trainer`, or a subclass such as TRL's, train by predictive coding.

    List it before the trainer among your class's bases. The trainer's `compute_loss`, or your own, then becomes the
    closure of a `PredictiveCodingLoss`. Evaluation is unchanged, and so is all that the trainer counts and logs, which
    comes from the first pass alone. Each log of the training loss gains two entries, over all ranks and all
    micro-batches since the last: `predictive_coding/residual` is the largest residual, and `predictive_coding/beta` the
    mean size of β. Checkpoints hold the criterion's state.

    Under gradient accumulation each micro-batch is one call of the criterion. So a centred nudge alternates from one
    micro-batch to the next, and an update mixes both signs.

    Args:
        *args: The trainer's arguments.
        predictive_coding: The keywords of `PredictiveCodingLoss`, such as `{"steps": 2}`.
        **kwargs: The trainer's keywords.

    Example:
        >>> from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments
        >>> class MyTrainer(pcn_dist.HuggingFaceMixin, Trainer): ...
        >>> model = GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=2, n_head=2))
        >>> trainer = MyTrainer(model, TrainingArguments("runs/mine"), predictive_coding={"steps": 2})
        >>> trainer.criterion
        PredictiveCodingLoss(method='inversion', steps=2, nudging='centred', reach=0.03), with a latent after each of:
          transformer.h.0 (GPT2Block)
          transformer.h.1 (GPT2Block)
    """

    # The criterion copies the lists among the trainer's attributes in every step. In slots, it does not see these.
    __slots__ = ("__dict__", "eval_dataset", "train_dataset")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A trainer that came first would never call the mixin, and would train by backprop.
        for base in cls.__mro__[: cls.__mro__.index(HuggingFaceMixin)]:
            if base.__module__ == "transformers.trainer":
                raise InputError(f"HuggingFaceMixin must come before the trainer among the bases of {cls.__name__}.")

    def __init__(self, *args: Any, predictive_coding: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        if not isinstance(predictive_coding, Mapping | None):
            raise InputError("predictive_coding takes the keywords of PredictiveCodingLoss, as in {'steps': 2}.")
        self._is_later_pass = False
        super().__init__(*args, **kwargs)
        self._loss_keywords = dict(predictive_coding or {})
        self._make_criterion()
        # An attribute goes before any method, so this also wraps a subclass's own `compute_loss`.
        self.compute_loss = self._settled_loss

    @property
    def criterion(self) -> PredictiveCodingLoss:
        """The loss of the present model. Under `model_init`, each `train` makes a new model and a new loss."""
        if self._model_of_criterion is not self.model:
            self._make_criterion()
        return self._criterion

    def _make_criterion(self) -> None:
        keywords = dict(self._loss_keywords)
        # TRL counts tokens and rewards in the trainer's attributes, and would do so in every pass.
        keywords["restore"] = (self, *checked_restore(keywords.get("restore", ())))
        self._criterion = PredictiveCodingLoss(self.model, **keywords)
        self._model_of_criterion = self.model
        self._tally = _Tally(self.accelerator)

    def _settled_loss(self, model: nn.Module, inputs: Any, return_outputs: bool = False, **kwargs: Any) -> Any:
        """Stand in for `compute_loss`, and return a loss whose gradient is the local one."""
        trainer_class: Any = type(self)
        plain_loss = partial(trainer_class.compute_loss, self, model, **kwargs)
        if return_outputs:  # evaluation wants the model's outputs, and needs no inference
            return plain_loss(inputs, return_outputs=True)
        passes = 0

        def closure() -> Tensor:
            nonlocal passes
            passes += 1
            self._is_later_pass = passes > 1
            return plain_loss(copy.copy(inputs))  # a trainer may pop keys

        try:
            return self.criterion(closure)
        finally:
            self._is_later_pass = False

    def training_step(self, model: nn.Module, *args: Any, **kwargs: Any) -> Tensor:
        """Train on one micro-batch as the trainer does, and note its residual and β."""
        if isinstance(torch_private.without_compile(model), nn.DataParallel):
            raise InputError(
                "The trainer sees several GPUs, and has put the model into nn.DataParallel, whose copies have no "
                "latents. Start the script with `accelerate launch` or `torchrun`, or set CUDA_VISIBLE_DEVICES=0."
            )
        earlier_metrics = self.criterion.metrics
        loss = super().training_step(model, *args, **kwargs)
        if self.criterion.metrics is earlier_metrics:
            raise InputError(
                f"{type(self).__name__} made a training step with no call of compute_loss for the loss alone, so that "
                "step was plain backprop. Wrap its loss in a PredictiveCodingLoss yourself, in place of the mixin."
            )
        self._tally.add(self.criterion.metrics)  # only now, since the backward pass measures the residual
        return loss

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Log as the trainer does, with the residual and β beside the training loss."""
        if self._is_later_pass:  # a `compute_loss` that logs has done so in the first pass
            return
        if "learning_rate" in logs and self._tally.calls:  # the entry of the training loss, which every rank logs
            logs.update(self._tally.take())
        super().log(logs, *args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self.args.should_save:
            torch.save(self.criterion.state_dict(), Path(output_dir, _STATE_FILE))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is None:
            return
        path = Path(checkpoint, _STATE_FILE)
        if path.exists():
            self.criterion.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))
        else:
            warn_caller(f"{checkpoint} has no {_STATE_FILE}, so the nudge starts afresh, with its first sign.")


class _Tally:
    """The largest residual and the mean size of β since the last log. Only `take` waits for the device."""

    def __init__(self, accelerator: Accelerator) -> None:
        self.calls = 0
        self._accelerator = accelerator
        self._largest_residual = torch.zeros((), device=accelerator.device)
        self._beta_sum = torch.zeros((), device=accelerator.device)

    def add(self, metrics: Mapping[str, Tensor]) -> None:
        """Count one call of the criterion."""
        self.calls += 1
        self._largest_residual.clamp_(min=metrics["residual"].to(self._largest_residual))
        self._beta_sum += metrics["beta"].abs().to(self._beta_sum)  # with their signs they would cancel

    def take(self) -> dict[str, float]:
        """Return the entries for the log, over all ranks, and start again. Every rank must call it."""
        own = torch.stack([self._largest_residual, self._beta_sum / self.calls])
        residuals, betas = self._accelerator.gather(own).reshape(-1, 2).T
        self.calls = 0
        self._largest_residual.zero_()
        self._beta_sum.zero_()
        return {"predictive_coding/residual": residuals.max().item(), "predictive_coding/beta": betas.mean().item()}
