"""Makes the model that `model.pretrained` names, for the task that the data sets."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pcn_dist import hub
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError, suggest
from pcn_dist.network.config import ModelConfig
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.pretrained import heads
from pcn_dist.training.pretrained.kernels import is_gpu_attention
from pcn_dist.training.pretrained.source import Source, find_source, library, loading
from pcn_dist.training.pretrained.stored_copy import read_base
from pcn_dist.training.pretrained.weight_names import load_with_weights

# By `data.targets`: what transformers calls the task, which decides the loss and scores of its own tools.
_PROBLEM_TYPES = {
    "classes": "single_label_classification",
    "multi_label": "multi_label_classification",
    "values": "regression",
}
_DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_ATTENTION = "attn_implementation"
_NEW_HEAD = {"ignore_mismatched_sizes": True}  # from_pretrained then replaces a head of another size


def load_pretrained(
    config: ModelConfig, data: Description, *, with_weights: bool = True, stored_copy: Path | None = None
) -> nn.Module:
    """Return the model, with an output for each of the data's classes.

    It is in fp32, whatever type its checkpoint has, unless it is to be the frozen base of `model.lora`.

    Args:
        config: The `model` section.
        data: Describes the data, which decides whether the model predicts tokens or classifies.
        with_weights: False reads no weights, and leaves random ones. That also works under `torch.device("meta")`.
        stored_copy: A run's own copy of all but the weights, to read in place of `model.pretrained`.
    """
    assert config.pretrained is not None
    source = find_source(str(stored_copy or config.pretrained))
    with loading(config.pretrained):
        if source.is_timm:
            source = find_source(config.pretrained) if with_weights else source
            return _timm_model(source, config.args, data, with_weights=with_weights)
        args = config.args | {"dtype": _dtype(source, config)}
        if stored_copy is not None and not torch.cuda.is_available() and is_gpu_attention(args.get(_ATTENTION)):
            del args[_ATTENTION]  # a run opens on any machine
        if not with_weights:
            model = _transformers_model_without_weights(source, args, data, stored_copy)
        elif stored_copy is not None:
            model = _transformers_model_again(source, args, data, config.pretrained)
        else:
            model = _transformers_model(source, args, data, is_frozen=config.lora is not None)
    vars(model.config).pop("auto_map", None)  # an export would otherwise point to code that it lacks
    if data.pad_token is not None:
        model.config.pad_token_id = data.pad_token  # by which a decoder finds a sentence's last token
    return model


def _dtype(source: Source, config: ModelConfig) -> torch.dtype:
    """Return the type to load in: fp32, or for a frozen base the 16 bits that `model.args` or its config states."""
    if config.lora is None:
        return torch.float32
    stated = [place.get(key) for place in (config.args, source.record) for key in ("dtype", "torch_dtype")]
    name = next((name for name in stated if name not in (None, "auto")), "float32")
    if name not in _DTYPES:
        raise InputError(f"The base of model.lora cannot have the dtype {name}. {suggest(str(name), _DTYPES)}")
    return _DTYPES[name]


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


def _transformers_model(source: Source, args: dict[str, Any], data: Description, *, is_frozen: bool) -> Any:
    load = partial(load_with_weights, _auto_class(source, data), source.location, is_frozen=is_frozen)
    if data.targets == "tokens":
        model = load(args)
        if heads.tied_names(model) is None:  # whatever the config says, transformers keeps a head that the file has
            heads.state_untied(model.config)
        return model

    outputs = heads.transformers_outputs(source)
    rows = heads.choose_rows(outputs, data)
    if rows is None:
        return load(args | _label_keys(data) | _NEW_HEAD)
    model = load(args)
    body = set(model.base_model.modules())
    layers = [module for module in model.modules() if isinstance(module, nn.Linear) and module not in body]
    heads.keep_rows([layer for layer in layers if layer.out_features == len(outputs)], rows)
    model.config.update(_label_keys(data))
    model.num_labels = len(rows)
    return model


def _transformers_model_again(source: Source, args: dict[str, Any], data: Description, name: str) -> Any:
    """Return the base of a run with adapters: the weights of `name`, under the config in the run's copy, `source`."""
    model_config = hub.from_pretrained(library("transformers").AutoConfig, source.location, hub.CONFIG)
    revision = read_base(Path(source.location)).revision
    keywords = {key: value for key, value in args.items() if key == "dtype" or not hasattr(model_config, key)}
    keywords |= {"config": model_config, "revision": revision, **_NEW_HEAD}  # the checkpoint has the head
    location = find_source(name).location if revision is None else name
    return load_with_weights(_auto_class(source, data), location, keywords, is_frozen=True)


def _transformers_model_without_weights(
    source: Source, args: dict[str, Any], data: Description, stored_copy: Path | None
) -> Any:
    keywords: dict[str, Any] = {}
    if stored_copy is None:  # a stored config has all of these in it
        keywords = args if data.targets == "tokens" else args | _label_keys(data)
    model_config = hub.from_pretrained(library("transformers").AutoConfig, source.location, hub.CONFIG, **keywords)
    build = partial(
        _auto_class(source, data).from_config,
        model_config,
        dtype=args["dtype"],
        attn_implementation=args.get(_ATTENTION),
        trust_remote_code=False,
    )
    model = build()
    # An earlier release stored a config that ties the head even if the run had trained it apart.
    tied_names = heads.tied_names(model)
    if stored_copy is not None and tied_names and RunFolder(stored_copy.parent).stores_apart(*tied_names):
        heads.state_untied(model_config)
        model = build()
    return model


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
