"""Warns when a model states how its inputs are prepared, and the config prepares them otherwise.

`model.pretrained` takes the model's own way unless a key says otherwise. A model from `model.factory` is fed as the
config says, so for that one the warning spells out the keys to set.
"""

import json
import logging
from collections.abc import Mapping

import numpy as np
from torch import nn

from pcn_dist.data.description import Description
from pcn_dist.network.config import ModelConfig
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.pretrained import image_keys
from pcn_dist.training.pretrained.image_keys import Keys
from pcn_dist.training.pretrained.source import image_processor_at, is_transformers_model, tokenizer_at

_STATISTICS_TOLERANCE = 1e-3

log = logging.getLogger(__name__)


def warn_of_mismatches(model: nn.Module, config: Config, data: Description) -> None:
    """Warn of a tokenizer, or of images' statistics or size, other than those that the model was trained with."""
    if data.token_names:
        _warn_of_other_tokenizer(model, config, data)
    elif data.is_image:
        _warn_of_other_images(model, config, data)


def origin_of(model: nn.Module) -> str | None:
    """Return the repository or folder that a model of transformers was loaded from, even inside a wrapper."""
    for module in model.modules():
        if is_transformers_model(module):
            return str(module.name_or_path) or None
    return None


def _warn_of_other_tokenizer(model: nn.Module, config: Config, data: Description) -> None:
    origin = origin_of(model)
    if origin is None or origin == config.data.tokenizer:
        return
    tokenizer = tokenizer_at(origin)
    if tokenizer is None:
        return
    names = tuple(str(name) for name in tokenizer.convert_ids_to_tokens(range(len(tokenizer))))
    if data.token_names[: len(names)] != names:  # tokens may have been added
        log.warning(
            f"data.tokenizer is {config.data.tokenizer}, whose numbers mean other tokens to this model, so its "
            f"pretraining is lost. Set data.tokenizer={origin}, which model.pretrained does by itself."
        )


def _warn_of_other_images(model: nn.Module, config: Config, data: Description) -> None:
    stated = _stated_image_keys(model, config.model)
    problems = []
    if "mean" in stated:
        used = (config.data.mean, config.data.std) if config.data.normalize else ((0,), (1,))
        if not _are_close(used[0], stated["mean"]) or not _are_close(used[1], stated["std"]):
            problems.append("standardised by other statistics")
    # A size that the user has chosen is no oversight.
    if "image_size" in stated and not config.data.image_size and data.shape[1:] != stated["image_size"]:
        problems.append("of another size")
    if problems:
        keys = " ".join(f"data.{key}={_as_override(value)}" for key, value in stated.items())
        log.warning(
            f"The model was trained on images {' and '.join(problems)}. To prepare them as it expects, set these, "
            f"which model.pretrained does by itself: {keys}"
        )


def _stated_image_keys(model: nn.Module, config: ModelConfig) -> Keys:
    """Return the keys that prepare images as a pretrained model says that they should be. Any other model has none."""
    factory = config.factory or ""
    if factory.startswith("torchvision.models"):
        return _keys_of_torchvision(factory, config)
    # timm's models state such facts even if their weights are random.
    is_pretrained = config.args.get("pretrained", not factory.startswith("timm")) or "checkpoint_path" in config.args
    for module in model.modules():
        pretrained_cfg = getattr(module, "pretrained_cfg", None)
        if is_pretrained and isinstance(pretrained_cfg, Mapping):
            return image_keys.from_timm(pretrained_cfg)
    origin = origin_of(model)
    processor = image_processor_at(origin) if origin else None
    return image_keys.from_processor(processor) if processor else {}


def _keys_of_torchvision(factory: str, config: ModelConfig) -> Keys:
    import torchvision  # the factory has imported it already

    name = config.args.get("name") or factory.partition(":")[2]  # `get_model` takes the name
    weights = config.args.get("weights") or (config.args.get("pretrained") and "IMAGENET1K_V1")
    if not isinstance(weights, str) or name not in torchvision.models.list_models(torchvision.models):
        return {}
    member = torchvision.models.get_model_weights(name)[weights.rpartition(".")[2]]
    return image_keys.from_torchvision(member.transforms())


def _are_close(used: tuple[float, ...], stated: tuple[float, ...]) -> bool:
    return len(used) in (1, len(stated)) and np.allclose(used, stated, rtol=0, atol=_STATISTICS_TOLERANCE)


def _as_override(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
