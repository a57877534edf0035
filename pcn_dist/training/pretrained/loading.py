"""Makes the model that `model.pretrained` names, for the task that the data sets."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from pcn_dist import hub
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.network.config import ModelConfig
from pcn_dist.training.pretrained import heads
from pcn_dist.training.pretrained.source import Source, find_source, library, loading

# By `data.targets`: what transformers calls the task, which decides the loss and scores of its own tools.
_PROBLEM_TYPES = {
    "classes": "single_label_classification",
    "multi_label": "multi_label_classification",
    "values": "regression",
}


def load_pretrained(
    config: ModelConfig, data: Description, *, with_weights: bool = True, stored_copy: Path | None = None
) -> nn.Module:
    """Return the model in fp32, whatever type its checkpoint has, with an output for each of the data's classes.

    Args:
        config: The `model` section.
        data: Describes the data, which decides whether the model predicts tokens or classifies.
        with_weights: False reads no weights, and leaves random ones. That also works under `torch.device("meta")`.
        stored_copy: A run's own copy of all but the weights, to read in place of `model.pretrained`.
    """
    assert config.pretrained is not None and not (with_weights and stored_copy)
    source = find_source(str(stored_copy or config.pretrained))
    with loading(config.pretrained):
        if source.is_timm:
            return _timm_model(source, config.args, data, with_weights=with_weights)
        if with_weights:
            model = _transformers_model(source, config.args, data)
        else:
            model = _transformers_model_without_weights(source, config.args, data, is_stored=stored_copy is not None)
    if data.pad_token is not None:
        model.config.pad_token_id = data.pad_token  # by which a decoder finds a sentence's last token
    return model


def _timm_model(source: Source, args: dict[str, Any], data: Description, *, with_weights: bool) -> nn.Module:
    if not data.is_image:
        raise InputError(f"model.pretrained {source.location} classifies images, but the data holds none.")
    timm = library("timm")
    keywords: dict[str, Any] = {"num_classes": len(data.classes)}
    if source.record["pretrained_cfg"].get("fixed_input_size"):
        keywords["img_size"] = data.shape[1:]  # timm resamples its table of positions to fit
    keywords |= args
    if not with_weights:
        return hub.load(lambda: timm.create_model(source.timm_name, **keywords), source.location, hub.CONFIG)

    outputs = heads.timm_outputs(source)
    rows = heads.choose_rows(outputs, data)
    if rows is not None:
        keywords["num_classes"] = len(outputs)
    keywords["pretrained"] = True
    model = hub.load(lambda: timm.create_model(source.timm_name, **keywords), source.location, hub.WEIGHTS).float()
    if rows is not None:
        classifiers = model.get_classifier()  # a distilled model has two
        heads.keep_rows(classifiers if isinstance(classifiers, tuple) else [classifiers], rows)
        model.num_classes = len(rows)
    return model


def _transformers_model(source: Source, args: dict[str, Any], data: Description) -> Any:
    auto_class = _auto_class(source, data)
    keywords = {**args, "dtype": torch.float32}
    if data.targets == "tokens":
        return hub.from_pretrained(auto_class, source.location, hub.WEIGHTS, **keywords)

    outputs = heads.transformers_outputs(source)
    rows = heads.choose_rows(outputs, data)
    if rows is None:
        keywords |= _label_keys(data)
        return hub.from_pretrained(auto_class, source.location, hub.WEIGHTS, ignore_mismatched_sizes=True, **keywords)
    model = hub.from_pretrained(auto_class, source.location, hub.WEIGHTS, **keywords)
    body = set(model.base_model.modules())
    layers = [module for module in model.modules() if isinstance(module, nn.Linear) and module not in body]
    heads.keep_rows([layer for layer in layers if layer.out_features == len(outputs)], rows)
    model.config.update(_label_keys(data))
    model.num_labels = len(rows)
    return model


def _transformers_model_without_weights(
    source: Source, args: dict[str, Any], data: Description, *, is_stored: bool
) -> Any:
    transformers = library("transformers")
    keywords: dict[str, Any] = {}
    if not is_stored:  # a stored config has all of these in it
        keywords = args if data.targets == "tokens" else args | _label_keys(data)
    model_config = hub.from_pretrained(transformers.AutoConfig, source.location, hub.CONFIG, **keywords)
    return _auto_class(source, data).from_config(
        model_config, dtype=torch.float32, attn_implementation=args.get("attn_implementation"), trust_remote_code=False
    )


def _auto_class(source: Source, data: Description) -> Any:
    """Return transformers' class for the data's task, after checking that it has this kind of model."""
    transformers = library("transformers")
    if data.targets == "tokens":
        task = "predict the next token"
        auto_class = transformers.AutoModelForCausalLM
        known = transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    elif data.token_names:
        task = "classify sentences"
        auto_class = transformers.AutoModelForSequenceClassification
        known = transformers.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING
    elif data.is_image:
        task = "classify images"
        auto_class = transformers.AutoModelForImageClassification
        known = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    else:
        raise InputError(
            "model.pretrained needs text, sentences or images, but the data holds rows of numbers. For a table of "
            "sentences, name their column in data.text_column."
        )
    kind = source.record.get("model_type")
    if kind in transformers.CONFIG_MAPPING and transformers.CONFIG_MAPPING[kind] not in known:
        raise InputError(f"The data needs a model that can {task}, but model.pretrained {source.location} is a {kind}.")
    return auto_class


def _label_keys(data: Description) -> dict[str, Any]:
    """Return the keys of transformers' config that describe a classifier's outputs."""
    return {
        "id2label": dict(enumerate(data.classes)),
        "label2id": {name: number for number, name in enumerate(data.classes)},
        "problem_type": _PROBLEM_TYPES[data.targets],
    }
