"""Holds a model's gates as its first pass set them, with no change to the model.

A *gate* is an operation that chooses between smooth pieces, such as a ReLU, a maximum, or the `topk` that routes a
mixture of experts. One that flips as the latents move makes the energy's gradient jump, so inference has nothing to
settle on. With the gates *held*, the energy is that of the smooth piece on which the first pass lies.
`gate_functions.py` has each gate's held form.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.gate_functions import GATES

NOT_COMPILED = (
    "hold_gates cannot reach the gates inside code that torch.compile has compiled. Leave the model uncompiled, or "
    "leave hold_gates off."
)


@dataclass
class _Place:
    """How far a pass has come. A gate is known by its function, its input's shape, and how many such came before."""

    is_first: bool
    is_on: bool
    counts: Counter[Hashable] = field(default_factory=Counter)

    def copy(self) -> "_Place":
        return replace(self, counts=self.counts.copy())


class HeldGates:
    """The choices that the gates made in one batch's first pass."""

    def __init__(self) -> None:
        self._choices: defaultdict[Hashable, list[Tensor]] = defaultdict(list)
        self._place: _Place | None = None  # of the code that is running

    @property
    def is_in_pass(self) -> bool:
        """Whether a pass is under way, or a checkpoint is running a part of one again."""
        return self._place is not None

    @contextlib.contextmanager
    def one_pass(self, *, is_first: bool, is_on: bool = True) -> Iterator[None]:
        """Within this, the gates note their choices if the pass is the first, and else repeat them.

        Args:
            is_first: Whether the gates choose anew.
            is_on: False leaves them alone until `switch` is called. Those below every latent could not flip anyway.
        """
        if is_first:
            self._choices.clear()
        place = _Place(is_first, is_on)
        with self._from(place):
            yield
        # A gate that only the first pass met is harmless, unless others have been mistaken for it.
        for key, count in place.counts.items():
            if count != len(self._choices[key]):
                raise _other_gates(key)

    def switch(self, *, is_on: bool) -> None:
        """Begin or cease to hold the gates of the running pass."""
        assert self._place is not None
        self._place.is_on = is_on

    @contextlib.contextmanager
    def _from(self, place: _Place) -> Iterator[None]:
        """Hold the gates from this place on. Each checkpoint that begins will run again from its own place."""

        def rerun_context() -> Callable[[], contextlib.AbstractContextManager[None]]:
            at_start = place.copy()
            return lambda: self._from(at_start.copy())

        outer_place = self._place
        self._place = place
        try:
            with _Holding(self._choices, place), torch_private.checkpoints_rerun_within(rerun_context):
                yield
        finally:
            self._place = outer_place


class _Holding(TorchFunctionMode):
    """Sends each call of a gate to its held form."""

    def __init__(self, choices: defaultdict[Hashable, list[Tensor]], place: _Place) -> None:
        super().__init__()
        self._choices = choices
        self._place = place

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function not in GATES:
            return function(*args, **kwargs)
        if torch.compiler.is_compiling():
            raise InputError(NOT_COMPILED)  # unless it has `fullgraph`, the compiler then runs the code eagerly
        x = args[0] if args else kwargs.get("input")
        if not (self._place.is_on and isinstance(x, Tensor) and x.is_floating_point()) or "out" in kwargs:
            return function(*args, **kwargs)

        key = (function, x.shape)
        choices = self._choices[key]
        number = self._place.counts[key]
        self._place.counts[key] += 1
        if self._place.is_first:
            result, choice = GATES[function](None, *args, **kwargs)
            if number == len(choices):  # and not a checkpoint's second run
                choices.append(choice)
            return result
        if number >= len(choices):
            raise _other_gates(key)
        return GATES[function](choices[number], *args, **kwargs)[0]


def _other_gates(key: Any) -> InputError:
    function, shape = key
    return InputError(
        f"hold_gates needs every pass to meet the same gates, but a later pass called {function.__name__} on the shape "
        f"{list(shape)} more or less often than the first. The model may branch on a value that inference moves, or "
        "keep a cache. Leave hold_gates off, or make every pass take the same path."
    )
