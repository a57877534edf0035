"""Makes FSDP2 call a check before each of its collectives, so that no rank waits in one for a rank that has failed."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pcn_dist import torch_private


@contextlib.contextmanager
def checking_collectives(units: Sequence[Any], check: Callable[[], None]) -> Iterator[None]:
    """Within this, the modules under FSDP2 call `check` before each all-gather and reduce-scatter. It may raise."""
    all_gather, reduce_scatter = torch_private.default_fsdp_collectives()
    _set_collectives(units, _Checked(all_gather, check), _Checked(reduce_scatter, check))
    try:
        yield
    finally:
        _set_collectives(units, all_gather, reduce_scatter)


def _set_collectives(units: Sequence[Any], all_gather: Any, reduce_scatter: Any) -> None:
    for unit in units:
        unit.set_custom_all_gather(all_gather)
        unit.set_custom_reduce_scatter(reduce_scatter)


class _Checked:
    """One of FSDP2's collectives, which calls a check first."""

    def __init__(self, collective: Any, check: Callable[[], None]) -> None:
        self.allocate = collective.allocate
        self._collective = collective
        self._check = check

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._check()
        return self._collective(*args, **kwargs)
