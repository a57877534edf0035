"""Error models: the energy of a mismatch between a node and its prediction.

The usual energy is half the squared difference. Two cross-entropies are built in too, and `ErrorModel` is the base
class for any other.
"""

import torch
from torch import Tensor

from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import import_callable, is_import_path

BUILT_IN = ("squared", "softmax", "bernoulli")


class ErrorModel:
    """The base class for an energy of your own, in the place of the squared error.

    Override `energy`. Autograd takes its gradients, inside this one prediction.

    Pass an instance as a prediction's `error`, or as the `label_error` of `build`, `from_sequential` or `from_module`.
    In a config, name the class as `module:Class`.

    Attributes:
        curvature: The energy's largest second derivative, which `inference.rate: auto` needs. Set it if that can
            be above 1.

    Example:
        >>> class Huber(pcn_dist.ErrorModel):
        ...     def energy(self, prediction, target):
        ...         return torch.nn.functional.huber_loss(prediction, target, reduction="none")
        >>> net = pcn_dist.build(4, 1, hidden=[8], label_error=Huber())
    """

    curvature = 1.0

    def energy(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the energy of the mismatch between a node and its prediction.

        Args:
            prediction: The predicted value, [samples, ...].
            target: The node's value, [samples, ...].

        Returns:
            The energy of each unit or of each sample, with the samples along the first axis. Never take the mean
            over the batch.
        """
        raise NotImplementedError

    def output(self, prediction: Tensor) -> Tensor:
        """Return the value that an input or label takes when it is not clamped to data.

        Override this if the prediction is not itself that value, as with logits.

        Args:
            prediction: The predicted value, [samples, ...].

        Returns:
            The node's value. By default, the prediction.
        """
        return prediction


def gradients(model: ErrorModel, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return minus the energy's gradient at the prediction, and its gradient at the target.

    Under a squared error, both are `target - prediction`.
    """
    with torch.enable_grad():
        prediction = prediction.detach().requires_grad_()
        target = target.detach().requires_grad_()
        energy = check_energy(model, model.energy(prediction, target), len(target))
        prediction_grad, target_grad = torch.autograd.grad(energy.sum(), [prediction, target], materialize_grads=True)
    return -prediction_grad, target_grad


def check_energy(model: ErrorModel, energy: Tensor, samples: int) -> Tensor:
    """Return the result of `model.energy`, or raise an InputError if it has no row for each sample."""
    if not isinstance(energy, Tensor) or energy.shape[:1] != (samples,):
        shape = list(getattr(energy, "shape", []))
        raise InputError(
            f"{type(model).__name__}.energy must return a value for each sample or each unit, with the samples first, "
            f"but gave the shape {shape} for {samples}. torch's losses take the mean "
            "over the batch unless they get reduction='none'."
        )
    return energy


def find_error_model(error: str | ErrorModel) -> str | ErrorModel:
    """Return an instance of the class that a `module:Class` path names, and a built-in name or an instance as it is."""
    if isinstance(error, ErrorModel) or error in BUILT_IN:
        return error
    if not isinstance(error, str) or not is_import_path(error):
        raise InputError(f"An error cannot be {error!r}. {suggest(str(error), BUILT_IN)} Or give an ErrorModel.")
    model_class = import_callable(error)
    if not (isinstance(model_class, type) and issubclass(model_class, ErrorModel)):
        raise InputError(f"{error} is not a subclass of pcn_dist.ErrorModel.")
    return model_class()
