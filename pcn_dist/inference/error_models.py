"""What a mismatch between a node and its prediction costs, where that is not half its square."""

import torch
from torch import Tensor

from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import import_callable, is_import_path

BUILT_IN = ("squared", "softmax", "bernoulli")


class ErrorModel:
    """An energy of your own. Override `energy`; its gradients are taken inside this one prediction.

    Pass an instance as a prediction's `error`, or as `label_error` to `build` and `from_sequential`. In a
    config, name the class as `module:Class`. Set `curvature` to the energy's largest second derivative, for
    `inference.rate: auto`.

    Example:
        >>> class Huber(pcn_dist.ErrorModel):
        ...     def energy(self, prediction, target):
        ...         return torch.nn.functional.huber_loss(prediction, target, reduction="none")
        >>> net = pcn_dist.build(4, 1, hidden=[8], label_error=Huber())
    """

    curvature = 1.0

    def energy(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Both are [samples, ...]. Returns the energy of each unit, or of each sample."""
        raise NotImplementedError

    def output(self, prediction: Tensor) -> Tensor:
        """The value that an unclamped input or label takes."""
        return prediction


def gradients(model: ErrorModel, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the gradient at the prediction, and the gradient at the target. A squared error makes both E."""
    with torch.enable_grad():
        leaves = [value.detach().requires_grad_() for value in (prediction, target)]
        energy = check_energy(model, model.energy(*leaves), len(target))
        at_prediction, at_target = torch.autograd.grad(energy.sum(), leaves, materialize_grads=True)
    return -at_prediction, at_target


def check_energy(model: ErrorModel, energy: Tensor, samples: int) -> Tensor:
    if not isinstance(energy, Tensor) or energy.shape[:1] != (samples,):
        raise InputError(
            f"{type(model).__name__}.energy must return a value for each sample or each unit, with the samples first, "
            f"but gave the shape {list(getattr(energy, 'shape', []))} for {samples}. torch's losses take the mean "
            "over the batch unless they get reduction='none'."
        )
    return energy


def find_error_model(error: "str | ErrorModel") -> "str | ErrorModel":
    """The name of a built-in one, or an instance of the user's."""
    if isinstance(error, ErrorModel) or error in BUILT_IN:
        return error
    if not isinstance(error, str) or not is_import_path(error):
        raise InputError(f"An error cannot be {error!r}. {suggest(str(error), BUILT_IN)} Or give an ErrorModel.")
    kind = import_callable(error)
    if not (isinstance(kind, type) and issubclass(kind, ErrorModel)):
        raise InputError(f"{error} is not a subclass of pcn_dist.ErrorModel.")
    return kind()
