"""Translates each library's description of its image pipeline into keys of the `data` section."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image

from pcn_dist.data.config import DataConfig
from pcn_dist.data.crops import Crops

Keys = dict[str, Any]

_TIMM_CROP_SHARE = 0.875  # where a model states none
_CONVNEXT_STRETCHES_FROM = 384  # from this side on, ConvNeXt's processor does not crop
# The mean difference from a processor's pixels, in deviations, that rounding can explain.
_PIXEL_TOLERANCE = 0.03

log = logging.getLogger(__name__)


def from_timm(pretrained_cfg: Mapping[str, Any]) -> Keys:
    """Return the keys that prepare images as timm does for evaluation. What the model does not state is left out."""
    keys: Keys = {}
    if pretrained_cfg.get("mean") and pretrained_cfg.get("std"):
        keys["mean"] = tuple(pretrained_cfg["mean"])
        keys["std"] = tuple(pretrained_cfg["std"])
    if pretrained_cfg.get("input_size"):
        keys["image_size"] = tuple(pretrained_cfg["input_size"][-2:])
        keys["crop"] = "centre"
        keys["crop_share"] = min(pretrained_cfg.get("crop_pct") or _TIMM_CROP_SHARE, 1.0)
        keys["resize"] = "stretch" if pretrained_cfg.get("crop_mode") == "squash" else "cover"
        keys["interpolation"] = pretrained_cfg.get("interpolation") or "bicubic"
    if pretrained_cfg.get("crop_mode") == "border":
        log.warning("timm pads this model's images to a square, which data.resize cannot do. They are cropped instead.")
    return keys


def to_timm(config: DataConfig, shape: tuple[int, ...], mean: tuple[float, ...], std: tuple[float, ...]) -> Keys:
    """Return the entries of a `pretrained_cfg` that prepare images of this `shape` as a run did."""
    return {
        "input_size": shape,
        "mean": mean,
        "std": std,
        "crop_pct": config.centre_share,
        "crop_mode": "squash" if config.resize == "stretch" else "center",
        "interpolation": config.interpolation,
    }


def from_torchvision(preset: Any) -> Keys:
    """Return the keys that do what the `transforms()` of a torchvision classifier's weights do."""
    return {
        "mean": tuple(preset.mean),
        "std": tuple(preset.std),
        "image_size": (preset.crop_size[0], preset.crop_size[-1]),
        "crop": "centre",
        "crop_share": preset.crop_size[0] / preset.resize_size[0],
        "interpolation": preset.interpolation.value,
    }


def from_processor(processor: Any) -> Keys:
    """Return the keys that do what an image processor of transformers does, or warn if none can."""
    settings = processor.to_dict()
    keys = _statistics(settings) | _geometry(settings)
    if not _gives_same_pixels(processor, keys):
        log.warning(
            f"The model's {type(processor).__name__} does more to an image than data.image_size, data.crop_share, "
            "data.mean and the keys beside them can express, so the model gets other pixels than it was trained on. "
            "To apply the processor itself, give data.source a module:function that does."
        )
    return keys


def _statistics(settings: Mapping[str, Any]) -> Keys:
    """Return `mean` and `std` for pixels in 0..1, whatever range the processor first takes them to."""
    white = 255 * settings["rescale_factor"] if settings.get("do_rescale") else 255
    mean = settings["image_mean"] if settings.get("do_normalize") else 0.0
    std = settings["image_std"] if settings.get("do_normalize") else 1.0
    return {
        "mean": tuple((np.broadcast_to(mean, 3) / white).tolist()),
        "std": tuple((np.broadcast_to(std, 3) / white).tolist()),
    }


def _geometry(settings: Mapping[str, Any]) -> Keys:
    """Return the keys that resize and crop as a processor with these settings does. It may do neither."""
    size = settings.get("size") or {}
    if not settings.get("do_resize") or not (size.get("height") or size.get("shortest_edge")):
        return {}
    resized = (size.get("height") or size["shortest_edge"], size.get("width") or size["shortest_edge"])
    stretches = bool(size.get("height"))
    cropped = resized
    share = 1.0
    if settings.get("crop_pct") and not settings.get("do_center_crop"):  # ConvNeXt's way, which ResNet shares
        stretches = resized[0] >= _CONVNEXT_STRETCHES_FROM
        share = 1.0 if stretches else settings["crop_pct"]
    elif settings.get("do_center_crop"):
        cropped = (settings["crop_size"]["height"], settings["crop_size"]["width"])
        share = min(cropped[0] / resized[0], 1.0)
    return {
        "image_size": cropped,
        "crop": "centre",
        "crop_share": share,
        "resize": "stretch" if stretches else "cover",
        "interpolation": Image.Resampling(settings.get("resample", Image.Resampling.BILINEAR)).name.lower(),
        "crop_rounding": "down",
    }


def _gives_same_pixels(processor: Any, keys: Keys) -> bool:
    """Try the keys against the processor on one image, since each class of processor has code of its own."""
    coarse_noise = np.random.default_rng(0).integers(256, size=(9, 12, 3), dtype=np.uint8)
    image = Image.fromarray(coarse_noise).resize((400, 300), Image.Resampling.BILINEAR)
    expected = processor(image, return_tensors="pt")["pixel_values"][0]
    pixels = np.asarray(image).transpose(2, 0, 1)
    if "image_size" in keys:
        pixels = Crops(DataConfig(**keys), (3, *keys["image_size"])).for_testing(image)
    mean, std = (torch.tensor(keys[name])[:, None, None] for name in ("mean", "std"))
    actual = (torch.tensor(pixels) / 255 - mean) / std
    return actual.shape == expected.shape and bool((actual - expected).abs().mean() < _PIXEL_TOLERANCE * expected.std())
