"""Predictive coding networks, trained across many GPUs.

The names in `__all__` are the public interface. They load on first use, so that `--help` needs no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pcn_dist import pickling

if TYPE_CHECKING:
    from pcn_dist.api.batches import infer, learn
    from pcn_dist.api.building import build, from_module, from_sequential
    from pcn_dist.api.hugging_face import HuggingFaceMixin
    from pcn_dist.api.runs import load, train
    from pcn_dist.api.trainer import Trainer
    from pcn_dist.errors import InputError
    from pcn_dist.inference.error_models import ErrorModel
    from pcn_dist.inference.solvers import Solver
    from pcn_dist.loss.criterion import PredictiveCodingLoss
    from pcn_dist.loss.schedule import PredictiveCodingSchedule
    from pcn_dist.network.conv import Conv
    from pcn_dist.network.dense import Dense
    from pcn_dist.network.module import ModulePrediction
    from pcn_dist.network.network import Network
    from pcn_dist.network.paper import PredictiveCodingNetwork, from_paper_state_dict, to_paper_state_dict
    from pcn_dist.network.prediction import Prediction

__all__ = [
    "Conv",
    "Dense",
    "ErrorModel",
    "HuggingFaceMixin",
    "InputError",
    "ModulePrediction",
    "Network",
    "Prediction",
    "PredictiveCodingLoss",
    "PredictiveCodingNetwork",
    "PredictiveCodingSchedule",
    "Solver",
    "Trainer",
    "build",
    "from_module",
    "from_paper_state_dict",
    "from_sequential",
    "infer",
    "learn",
    "load",
    "to_paper_state_dict",
    "train",
]

_HOMES = {
    "Conv": "network.conv",
    "Dense": "network.dense",
    "ErrorModel": "inference.error_models",
    "HuggingFaceMixin": "api.hugging_face",
    "InputError": "errors",
    "ModulePrediction": "network.module",
    "Network": "network.network",
    "Prediction": "network.prediction",
    "PredictiveCodingLoss": "loss.criterion",
    "PredictiveCodingNetwork": "network.paper",
    "PredictiveCodingSchedule": "loss.schedule",
    "Solver": "inference.solvers",
    "Trainer": "api.trainer",
    "build": "api.building",
    "from_module": "api.building",
    "from_paper_state_dict": "network.paper",
    "from_sequential": "api.building",
    "infer": "api.batches",
    "learn": "api.batches",
    "load": "api.runs",
    "to_paper_state_dict": "network.paper",
    "train": "api.runs",
}

pickling.stand_in_for_gone_modules()  # now, since `torch.load` imports this package and then goes straight to them


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
