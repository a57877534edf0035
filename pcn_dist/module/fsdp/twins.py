"""Gives every rank a twin of rank 0's network: the same modules and findings, but with weights on the meta device.

Only rank 0 has the weights' values, so only it can run the trial passes that find the latents. The other ranks build
the model without values, and get the rest of the network from rank 0.
"""

import contextlib
import io
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.utils.weak import WeakIdKeyDictionary

from pcn_dist.errors import InputError
from pcn_dist.module.network import HookedNetwork


@contextlib.contextmanager
def weights_on_meta() -> Iterator[None]:
    """Within this, each parameter that a module is given is replaced by one on the meta device. Ties are kept."""
    replacements = WeakIdKeyDictionary()

    def replace(module: nn.Module, name: str, parameter: nn.Parameter) -> nn.Parameter:
        if parameter.is_meta or nn.parameter.is_lazy(parameter):
            return parameter
        if parameter not in replacements:
            replacements[parameter] = _on_meta(parameter)
        return replacements[parameter]

    with register_module_parameter_registration_hook(replace):  # type: ignore[arg-type]
        yield


def move_weights_to_meta(model: nn.Module) -> None:
    """Replace each of a model's parameters by a contiguous one on the meta device. Ties are kept."""
    replace_weights(model, {parameter: _on_meta(parameter) for parameter in model.parameters()})


def replace_weights(model: nn.Module, replacements: Mapping[nn.Parameter, nn.Parameter]) -> None:
    """Give each module the replacement of each of its parameters."""
    for module in model.modules():
        for name, parameter in list(module.named_parameters(recurse=False, remove_duplicate=False)):
            setattr(module, name, replacements[parameter])


def describe_for_twins(network: HookedNetwork) -> bytes:
    """Return all of a network but its model's modules and state dict, for `twin_around`."""
    file = io.BytesIO()
    pickle.dump(_outline(network.model), file)
    _PicklerWithoutModel(file, network.model).dump((network, _constants_outside_state(network.model)))
    return file.getvalue()


def twin_around(model: nn.Module, description: bytes) -> HookedNetwork:
    """Return the network that rank 0 has described, around this rank's own model."""
    file = io.BytesIO(description)
    differences = sorted(set(pickle.load(file).items()) ^ set(_outline(model).items()))
    if differences:
        raise InputError(
            "learning.sync fsdp needs a model that can be built with its weights on the meta device, but this one then "
            f"differs in {differences[0][0]}. Lazy modules are one cause."
        )
    network, constants = _UnpicklerAroundModel(file, model).load()
    for (module, attribute), constant in constants.items():
        setattr(model.get_submodule(module), attribute, constant)
    return network


class _PicklerWithoutModel(pickle.Pickler):
    """Writes only the name of each of a model's modules."""

    def __init__(self, file: io.BytesIO, model: nn.Module) -> None:
        super().__init__(file)
        self._names = {id(module): name for name, module in model.named_modules()}

    def persistent_id(self, value: Any) -> str | None:
        return self._names.get(id(value))


class _UnpicklerAroundModel(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, model: nn.Module) -> None:
        super().__init__(file)
        self._model = model

    def persistent_load(self, name: str) -> nn.Module:
        return self._model.get_submodule(name)


def _on_meta(parameter: nn.Parameter) -> nn.Parameter:
    values = torch.empty(parameter.shape, dtype=parameter.dtype, device="meta")
    return nn.Parameter(values, parameter.requires_grad)


def _outline(model: nn.Module) -> dict[str, str]:
    """Return a text for each module and each parameter, in which two builds of one model must agree."""
    outline = {name: type(module).__name__ for name, module in model.named_modules()}
    for name, weight in model.named_parameters():
        is_lazy = nn.parameter.is_lazy(weight)
        outline[name] = "lazy" if is_lazy else f"{list(weight.shape)} {weight.dtype} {weight.requires_grad}"
    return outline


def _constants_outside_state(model: nn.Module) -> dict[tuple[str, str], Any]:
    """Return each constant that no checkpoint holds, by module and attribute.

    A twin cannot compute them itself. They may follow from the weights, or have been drawn at random, and weights on
    the meta device take no numbers from the generator.
    """
    in_state = set(model.state_dict(keep_vars=True).values())
    torchs_attributes = vars(nn.Module())

    def is_constant(value: Any) -> bool:
        if isinstance(value, Tensor):
            return not value.requires_grad and value not in in_state
        # An empty container holds no constant, and a hook may be about to fill this very one.
        if type(value) in (list, tuple):
            return bool(value) and all(map(is_constant, value))
        if type(value) is dict:
            return bool(value) and all(map(is_constant, value.items()))
        return value is None or type(value) in (bool, int, float, str) or isinstance(value, np.ndarray | np.generic)

    constants = {}
    for name, module in model.named_modules():
        for attribute, value in [*vars(module).items(), *module.named_buffers(recurse=False, remove_duplicate=False)]:
            if attribute not in torchs_attributes and is_constant(value):
                constants[name, attribute] = value
    return constants
