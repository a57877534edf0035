"""`pcn-dist export -o FOLDER`: writes a model of transformers or timm as its own library would, for that to load."""

import json
import logging
import shutil
from pathlib import Path
from typing import Any

from pcn_dist.api.stored_run import StoredRun
from pcn_dist.errors import InputError
from pcn_dist.files import PARTIAL, writing
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.pretrained import image_keys
from pcn_dist.training.pretrained.source import (
    CONFIG_FILE,
    image_processor_at,
    is_transformers_model,
    library,
    tokenizer_at,
)
from pcn_dist.training.pretrained.stored_copy import OWN_TOKENIZERS, stored_copy

_GEOMETRY_KEYS = ("image_size", "crop_share", "resize", "interpolation")

log = logging.getLogger(__name__)


def has_folder_form(run: StoredRun) -> bool:
    """Whether the run's model is one of transformers' or timm's."""
    model = getattr(run.experiment.network, "model", None)
    return model is not None and (is_transformers_model(model) or _is_timm_model(model))


def export_folder(run: StoredRun, output: Path) -> None:
    """Write the model, and how its inputs are prepared, into a folder that is new or empty: wholly or not at all."""
    if not output.absolute().parent.is_dir():
        raise InputError(f"{output} is not in a folder that exists.")
    if run.folder.owns(output):
        raise InputError(f"{output} is part of the run, and would be overwritten.")
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{output} exists, and is no empty folder. Choose another, so that nothing is overwritten.")

    experiment = run.experiment
    model = experiment.network.model
    if experiment.description.target_mean:
        log.warning(
            "The model's outputs are standardised. For the targets' own units, multiply them by "
            f"{list(experiment.description.target_deviation)} and add {list(experiment.description.target_mean)}."
        )
    output = output.resolve()
    scratch = output.with_name(f".{output.name}{PARTIAL}")
    try:
        with writing(output):
            shutil.rmtree(scratch, ignore_errors=True)
            if _is_timm_model(model):
                _write_timm(model, experiment, scratch)
            else:
                _write_transformers(model, experiment, scratch)
            scratch.replace(output)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_timm_model(model: Any) -> bool:
    return "architecture" in (getattr(model, "pretrained_cfg", None) or {})


def _write_timm(model: Any, experiment: Experiment, folder: Path) -> None:
    data = experiment.description
    model.pretrained_cfg |= image_keys.to_timm(experiment.config.data, data.shape, *_statistics(experiment))
    for key in ("test_input_size", "test_crop_pct", "label_names", "label_descriptions"):  # the earlier weights'
        model.pretrained_cfg.pop(key, None)
    labels = {"label_names": list(data.classes)}
    library("timm").models.save_for_hf(model, folder, model_config=labels, safe_serialization=True)
    # timm states the number of classes twice, and transformers cannot load that.
    record = json.loads((folder / CONFIG_FILE).read_text())
    record.get("model_args", {}).pop("num_classes", None)
    (folder / CONFIG_FILE).write_text(json.dumps(record, indent=2))


def _write_transformers(model: Any, experiment: Experiment, folder: Path) -> None:
    data = experiment.description
    if data.targets != "tokens":
        model.config.id2label = dict(enumerate(data.classes))
        model.config.label2id = {name: number for number, name in enumerate(data.classes)}
    model.save_pretrained(folder)
    copy = stored_copy(experiment.config)
    if copy is not None and (copy / "generation_config.json").is_file():
        shutil.copy(copy / "generation_config.json", folder)
    if data.token_names:
        _write_tokenizer(experiment, folder)
    elif data.is_image:
        _write_image_processor(experiment, str(copy or model.name_or_path), folder)


def _write_tokenizer(experiment: Experiment, folder: Path) -> None:
    name = experiment.config.data.tokenizer
    tokenizer = None if name in OWN_TOKENIZERS else tokenizer_at(name)
    if tokenizer is None:
        log.warning(f"The folder gets no tokenizer, since data.tokenizer {name} is none that transformers loads.")
        return
    data = experiment.description
    if data.pad_token is not None:
        tokenizer.pad_token = data.token_names[data.pad_token]
        tokenizer.padding_side = "right"
    tokenizer.save_pretrained(folder)


def _write_image_processor(experiment: Experiment, origin: str, folder: Path) -> None:
    """Write the model's own processor with the run's statistics, and warn if the run resized images otherwise."""
    processor = image_processor_at(origin) if origin else None
    if processor is None:
        log.warning("The folder gets no image processor, since the model came with none.")
        return
    stated = image_keys.from_processor(processor)
    config = experiment.config.data
    used = {key: getattr(config, key) for key in _GEOMETRY_KEYS}
    used |= {"image_size": experiment.description.shape[1:], "crop_share": config.centre_share}
    differences = [f"data.{key} {used[key]}" for key in _GEOMETRY_KEYS if stated.get(key, used[key]) != used[key]]
    if differences:
        log.warning(
            f"The folder's image processor resizes as the model's own did. The run had {', '.join(differences)}."
        )
    processor.image_mean, processor.image_std = _statistics(experiment)
    processor.do_normalize = True
    processor.do_rescale = True
    processor.rescale_factor = 1 / 255
    processor.save_pretrained(folder)


def _statistics(experiment: Experiment) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the mean and the deviation of each channel by which the run standardised pixels in 0..1."""
    data = experiment.description
    if not experiment.config.data.normalize:
        channels = data.shape[0]
        return (0.0,) * channels, (1.0,) * channels
    return data.mean, data.deviation
