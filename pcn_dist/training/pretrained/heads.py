"""Decides what becomes of a pretrained classifier's *head*, the last layer, which has a row for each class.

Where the head knows all of the data's classes by name, their rows are kept, in the data's order. A head with another
number of rows is replaced by a new one. Any other head is kept as it is.
"""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn

from pcn_dist.data.description import Description
from pcn_dist.training.pretrained.source import Source, library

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


def _unnamed(count: int) -> list[str]:
    return [f"LABEL_{number}" for number in range(count)]
