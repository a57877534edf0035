"""Precisions: the factors on the latents' terms of the energy. A latent with a high one is stiff, and moves little."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Scalar
from pcn_dist.loss import choice


class Precisions(Mapping[str, Scalar]):
    """The precision of each module that has one, by name. Each is read from the user's mapping when it is asked for.

    Args:
        given: Numbers or tensors, by names or patterns as in `at`. Of two that fit a module, the later one counts.
        blocks: The modules with latents, by name.
        setting: What the user calls `given`, for messages.
        elsewhere: The names of the latents of other ranks, if the model is spread over several.
    """

    def __init__(
        self, given: Any, blocks: Mapping[str, nn.Module], setting: str = "precisions", elsewhere: Sequence[str] = ()
    ) -> None:
        latents = list(dict.fromkeys([*blocks, *elsewhere]))
        if not isinstance(given, Mapping):
            raise InputError(f"{setting} maps names of latents to numbers, as in {{'{latents[0]}': 2.0}}.")
        self._given = given
        self._setting = setting
        self._key_of: dict[str, Any] = {}
        for key in given:
            if isinstance(key, str):
                names = [name for name in latents if choice.fits(name, key)]
            else:
                names = [name for name, block in blocks.items() if block is key]
            if not names and (isinstance(key, str) or not elsewhere):
                raise InputError(f"{setting} has {key!r}, which fits no latent. They are at {', '.join(latents)}.")
            self._key_of |= {name: key for name in names if name in blocks}
        self.check()

    def __getitem__(self, module: str) -> Scalar:
        return self._given[self._key_of[module]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._key_of)

    def __len__(self) -> int:
        return len(self._key_of)

    def check(self) -> None:
        """Raise an `InputError` unless every precision is above zero and finite. It waits for the device."""
        for module, precision in self.items():
            if not isinstance(precision, Real | Tensor):
                raise InputError(f"{self._setting} of {module} is a number or a tensor, not {precision!r}.")
            if not torch.as_tensor((precision > 0) & (precision < math.inf)).all():
                raise InputError(f"{self._setting} of {module} must be above 0, and finite.")


def as_tensor_for(latent: str, precision: Scalar, values: Tensor) -> Tensor:
    """Return a precision as a tensor with as many axes as a latent's values, which have a leading axis of rows."""
    if not isinstance(precision, Tensor):
        return values.new_full([1] * values.dim(), precision)
    shape = values.shape[1:]
    sides = zip(reversed(precision.shape), reversed(shape), strict=False)
    if precision.dim() > len(shape) or any(side not in (1, full) for side, full in sides):
        raise InputError(
            f"The precision of {latent} has the shape {list(precision.shape)}, which does not broadcast to the "
            f"latent's, {list(shape)}."
        )
    precision = precision.to(values, non_blocking=not values.is_cpu)
    return precision[(None,) * (values.dim() - precision.dim())]
