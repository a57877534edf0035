"""Decides what becomes of a pretrained classifier's *head*, the last layer, which has a row for each class.

Where the head knows all of the data's classes by name, their rows are kept, in the data's order. A head with another
number of rows is replaced by a new one. Any other head is kept as it is.
"""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn

from pcn_dist.data.description import Description
from pcn_dist.training.pretrained.source import Source, is_transformers_model, library

_USUAL_OUTPUTS = 2  # of a classifier whose config names none, in transformers

log = logging.getLogger(__name__)


def timm_outputs(source: Source) -> list[str]:
    """Return the names of a timm model's outputs. Those of ImageNet are WordNet's, such as n01440764."""
    record = source.record["pretrained_cfg"] | source.record
    count = record.get("num_classes") or 0
    names = record.get("label_names")
    if isinstance(names, list) and len(names) == count:
        return names
    timm = library("timm")
    subset = timm.data.infer_imagenet_subset({"num_classes": count})
    if subset is not None:
        return list(timm.data.ImageNetInfo(subset).label_names())
    return _unnamed(count)


def transformers_outputs(source: Source) -> list[str]:
    """Return the names of the outputs of a model of transformers. One that is no classifier has none."""
    if not any(name.endswith("Classification") for name in source.record.get("architectures") or ()):
        return []
    names = source.record.get("id2label")
    if not names:
        return _unnamed(source.record.get("num_labels", _USUAL_OUTPUTS))
    return [names[number] for number in sorted(names, key=int)]


def choose_rows(outputs: Sequence[str], data: Description) -> list[int] | None:
    """Return the head's row for each of the data's classes, or None unless it knows them all. Log the choice."""
    spellings = [str(name).casefold() for name in outputs]
    wanted = [name.casefold() for name in data.classes]
    if len(set(wanted)) == len(wanted) and all(spellings.count(name) == 1 for name in wanted):
        log.info("The pretrained head knows all of the data's classes by name, so it keeps their weights.")
        return [spellings.index(name) for name in wanted]

    if len(outputs) != len(data.classes):
        log.info(f"The model gets a new head, with random weights, for the data's {len(data.classes):,} outputs.")
    else:
        log.warning(
            "The pretrained head has as many outputs as the data, under other names. It is kept, and they are paired "
            f"in order: {data.classes[0]} with {outputs[0]}, and so on. To pair them otherwise, give the data's "
            "classes the model's names."
        )
    return None


def keep_rows(layers: Iterable[Any], rows: list[int]) -> None:
    """Cut linear or convolutional layers down to these outputs, in this order."""
    for layer in layers:
        layer.weight = nn.Parameter(layer.weight.detach()[rows])
        if layer.bias is not None:
            layer.bias = nn.Parameter(layer.bias.detach()[rows])
        if isinstance(layer, nn.Conv2d):
            layer.out_channels = len(rows)
        else:
            layer.out_features = len(rows)


def modules_of_head(model: Any) -> list[str]:
    """Return the names of the modules that a classifier of transformers or timm has on top of its body."""
    if is_transformers_model(model):
        head = [child for child in model.children() if child is not model.base_model]
        if model.base_model is model:
            head = []
        head.append(getattr(model.base_model, "pooler", None))  # which many checkpoints lack
    elif hasattr(model, "get_classifier"):
        classifiers = model.get_classifier()
        head = list(classifiers) if isinstance(classifiers, tuple) else [classifiers]
    else:
        return []
    return [name for name, module in model.named_modules() if module in head and list(module.parameters())]


def tied_names(model: Any) -> tuple[str, str] | None:
    """Return the names of a language model's embedding and head, if those share one weight."""
    weight = getattr(model.get_output_embeddings(), "weight", None)
    names = [name for name, other in model.named_parameters(remove_duplicate=False) if other is weight]
    return (names[0], names[-1]) if len(names) > 1 else None


def state_untied(model_config: Any) -> None:
    """Make a language model's config say that its head has a weight of its own."""
    for config in (model_config, model_config.get_text_config()):
        if getattr(config, "tie_word_embeddings", False):
            config.tie_word_embeddings = False


def _unnamed(count: int) -> list[str]:
    return [f"LABEL_{number}" for number in range(count)]
