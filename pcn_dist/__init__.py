"""Predictive coding networks, trained across many GPUs.

The names in `__all__` are the public interface. They load on first use, so that `--help` needs no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcn_dist.api import infer, learn
    from pcn_dist.errors import InputError
    from pcn_dist.model.conv import Conv
    from pcn_dist.model.dense import Dense
    from pcn_dist.model.module import ModulePrediction
    from pcn_dist.model.network import Network
    from pcn_dist.model.paper import PredictiveCodingNetwork, from_paper_state_dict, to_paper_state_dict
    from pcn_dist.model.prediction import Prediction
    from pcn_dist.use.trained import load

__all__ = [
    "Conv",
    "Dense",
    "InputError",
    "ModulePrediction",
    "Network",
    "Prediction",
    "PredictiveCodingNetwork",
    "from_paper_state_dict",
    "infer",
    "learn",
    "load",
    "to_paper_state_dict",
]

_HOMES = {
    "Conv": "model.conv",
    "Dense": "model.dense",
    "InputError": "errors",
    "ModulePrediction": "model.module",
    "Network": "model.network",
    "Prediction": "model.prediction",
    "PredictiveCodingNetwork": "model.paper",
    "from_paper_state_dict": "model.paper",
    "infer": "api",
    "learn": "api",
    "load": "use.trained",
    "to_paper_state_dict": "model.paper",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
