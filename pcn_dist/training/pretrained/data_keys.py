"""Gives a config the `data` keys that its pretrained model brings: a tokenizer, or images' size and statistics."""

from collections.abc import Collection
from typing import Any

from pcn_dist import hub
from pcn_dist.config.coerce import build
from pcn_dist.config.yaml_text import read_yaml
from pcn_dist.data.config import USUAL_CHAT_CONTEXT, USUAL_CONTEXT, DataConfig
from pcn_dist.data.text import holds_conversations
from pcn_dist.errors import InputError
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.pretrained import image_keys
from pcn_dist.training.pretrained.image_keys import Keys
from pcn_dist.training.pretrained.source import find_source, image_processor_at, library, loading, tokenizer_at
from pcn_dist.training.pretrained.text_inputs import positions_of

_STATISTICS_KEYS = ("mean", "std", "normalize")
_TEXT_KEYS = ("tokenizer", "context")
_IMAGE_KEYS = ("image_size", "crop", "crop_share", "resize", "interpolation", "crop_rounding", *_STATISTICS_KEYS)


def with_pretrained_keys(config: Config, given: Collection[str]) -> Config:
    """Fill in the `data` keys that `model.pretrained` brings, but for those that the user has `given`.

    A run that has begun keeps the values that it began with, even if the model has since changed or gone.
    """
    name = config.model.pretrained
    if name is None:
        return config
    keys = _keys_of_run(config)
    if keys is None:
        keys = _keys_of_model(name, config.data, given)
    if any(key in given for key in _STATISTICS_KEYS):  # these go together
        given = {*given, *_STATISTICS_KEYS}
    missing = {key: value for key, value in keys.items() if key not in given}
    return config.with_values("data", **missing)


def _keys_of_run(config: Config) -> Keys | None:
    """Return the values that the run in `run.dir` stored, or None if no run of this model has begun there."""
    folder = RunFolder(config.run.dir or "")
    if not folder.is_run() or not folder.has_weights():
        return None
    stored = build(Config, read_yaml(folder.config))
    if stored.model.pretrained != config.model.pretrained:
        return None
    return {key: getattr(stored.data, key) for key in (*_TEXT_KEYS, *_IMAGE_KEYS)}


def _keys_of_model(name: str, data: DataConfig, given: Collection[str]) -> Keys:
    """Return the `data` keys that the model states. Where it states none, the user must have `given` them."""
    source = find_source(name)
    if source.is_timm:
        return image_keys.from_timm(source.record["pretrained_cfg"])

    transformers = library("transformers")
    kind = source.record.get("model_type")
    if kind not in transformers.CONFIG_MAPPING:
        raise InputError(
            f"model.pretrained {name} is of the type {kind}, which transformers {transformers.__version__} does not "
            "know. Upgrade it. A model that brings code of its own needs model.factory."
        )
    with loading(name):
        if transformers.CONFIG_MAPPING[kind] in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING:
            return _keys_for_images(name, source.location, given)
        model_config = hub.from_pretrained(transformers.AutoConfig, source.location, hub.CONFIG)
        return _keys_for_text(name, source.location, model_config, data, given)


def _keys_for_images(name: str, location: str, given: Collection[str]) -> Keys:
    processor = image_processor_at(location)
    if processor is not None:
        return image_keys.from_processor(processor)
    if not any(key in given for key in _STATISTICS_KEYS):
        raise InputError(
            f"model.pretrained {name} has no preprocessor_config.json, which would tell what images it takes. Set "
            "data.image_size, data.mean and data.std, or data.normalize=false for pixels in 0..1."
        )
    return {}


def _keys_for_text(name: str, location: str, model_config: Any, data: DataConfig, given: Collection[str]) -> Keys:
    if "tokenizer" not in given and tokenizer_at(location) is None:
        raise InputError(f"model.pretrained {name} has no tokenizer that loads. Name one in data.tokenizer.")
    if "context" in given:
        return {"tokenizer": location}
    context = USUAL_CHAT_CONTEXT if holds_conversations(data) else USUAL_CONTEXT
    return {"tokenizer": location, "context": min(context, positions_of(model_config) or context)}
