"""`pcn-dist export -o FOLDER`: writes a model as transformers, timm or PEFT would, for that library to load."""

import contextlib
import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pcn_dist import hub
from pcn_dist.api.stored_run import StoredRun
from pcn_dist.data.tokenizers import find_tokenizer
from pcn_dist.errors import InputError
from pcn_dist.files import PARTIAL, library_writing, writing
from pcn_dist.module.network import HookedNetwork
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.pretrained import image_keys
from pcn_dist.training.pretrained.lora import peft_model_of
from pcn_dist.training.pretrained.source import (
    CONFIG_FILE,
    image_processor_at,
    is_transformers_model,
    library,
    tokenizer_at,
)
from pcn_dist.training.pretrained.stored_copy import GENERATION_FILE, OWN_TOKENIZERS, read_base, stored_copy

_GEOMETRY_KEYS = ("image_size", "crop_share", "resize", "interpolation")
_SCRATCH = f".export{PARTIAL}"

log = logging.getLogger(__name__)


def has_folder_form(model: Any) -> bool:
    """Whether a model is one of transformers', timm's or PEFT's."""
    return peft_model_of(model) is not None or is_transformers_model(model) or _is_timm_model(model)


def export_folder(run: StoredRun, model: Any, output: Path) -> None:
    """Write a run's model or its adapters, and how its inputs are prepared, into a folder that is new or empty."""
    if not output.absolute().parent.is_dir():
        raise InputError(f"{output} is not in a folder that exists.")
    if run.folder.owns(output):
        raise InputError(f"{output} is part of the run, and would be overwritten.")
    if output.exists() and (not output.is_dir() or not _is_empty(output)):
        raise InputError(f"{output} exists, and is no empty folder. Choose another, so that nothing is overwritten.")

    experiment = run.experiment
    if experiment.description.target_mean:
        log.warning(
            "The model's outputs are standardised. For the targets' own units, multiply them by "
            f"{list(experiment.description.target_deviation)} and add {list(experiment.description.target_mean)}."
        )
    with _filling(output) as scratch:
        if peft_model_of(model) is not None:
            _write_adapters(model, run, scratch)
        elif _is_timm_model(model):
            _write_timm(model, experiment, scratch)
        else:
            _write_transformers(model, experiment, scratch)


def _is_empty(folder: Path) -> bool:
    """Whether a folder holds nothing but what a new volume has, or what a killed export has left."""
    return all(path.name in ("lost+found", _SCRATCH) for path in folder.iterdir())


@contextlib.contextmanager
def _filling(output: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `output` once all are written. A failure leaves nothing behind.

    It lies inside `output`, which may be a mounted volume or someone's working folder, and so cannot be replaced.
    """
    scratch = output / _SCRATCH
    made = [scratch] if output.exists() else [output]
    try:
        with writing(output), library_writing():
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir(parents=True)
            yield scratch
            # No library takes the folder for a model until it has its config.
            for path in sorted(scratch.iterdir(), key=lambda path: path.name.endswith(CONFIG_FILE)):
                path.rename(output / path.name)
            made = [scratch]
    finally:
        for folder in made:
            shutil.rmtree(folder, ignore_errors=True)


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
    if model.can_generate():  # its `save_pretrained` refuses some settings that published models have
        published = model.generation_config
        model.generation_config = type(published)()
        model.save_pretrained(folder)
        model.generation_config = published
        _write_generation_config(model, experiment, folder)
    else:
        model.save_pretrained(folder)
    _write_preprocessor(model, experiment, folder)


def _write_adapters(model: Any, run: StoredRun, folder: Path) -> None:
    """Write PEFT's folder. It holds no config of the model, so a note says what the base must be loaded with."""
    peft_model = peft_model_of(model)
    experiment = run.experiment
    is_ours = experiment.config.model.lora is not None
    if is_ours:
        peft_model.active_peft_config.revision = read_base(run.folder.pretrained).revision
    with hub.offline():  # PEFT would ask the Hub whether a factory has resized the embedding
        peft_model.save_pretrained(folder, save_embedding_layers=False if is_ours else "auto")
    base = peft_model.get_base_model()
    network = experiment.network
    if isinstance(network, HookedNetwork) and network.statistics.buffers():
        log.warning("Batch norm's statistics have moved in training, and PEFT's folder lacks them. Use --merge.")
    if not is_transformers_model(base):
        return
    _write_preprocessor(base, experiment, folder)

    data = experiment.description
    if data.targets != "tokens":
        keywords = f"id2label={dict(enumerate(data.classes))}, ignore_mismatched_sizes=True"
        if data.pad_token is not None:
            keywords += f", pad_token_id={data.pad_token}"
        note = f"Load the base of these adapters with the keywords {keywords}."
        log.info(f"{note} A folder from --merge needs none.")
        with (folder / "README.md").open("a", encoding="utf-8") as model_card:
            model_card.write(f"\n\n{note}\n")
    elif base.can_generate():
        _write_generation_config(base, experiment, folder)


def _write_preprocessor(model: Any, experiment: Experiment, folder: Path) -> None:
    if experiment.description.token_names:
        _write_tokenizer(experiment, folder)
    elif experiment.description.is_image:
        _write_image_processor(experiment, str(stored_copy(experiment.config) or model.name_or_path), folder)


def _write_generation_config(model: Any, experiment: Experiment, folder: Path) -> None:
    """Write the model's own settings, and make it also stop at the tokens that ended its texts in training."""
    copy = stored_copy(experiment.config)
    if copy is not None and (copy / GENERATION_FILE).is_file():
        settings = json.loads((copy / GENERATION_FILE).read_text())
    else:
        settings = json.loads(model.generation_config.to_json_string())
    stated = settings.get("eos_token_id")
    stop_tokens = [stated] if isinstance(stated, int) else list(stated or ())
    data = experiment.description
    # An earlier run has no record of them.
    end_tokens = data.end_tokens or [find_tokenizer(experiment.config.data.tokenizer, data.token_names).end_token]
    if added := [token for token in end_tokens if token is not None and token not in stop_tokens]:
        settings["eos_token_id"] = [*stop_tokens, *added]
        settings.pop("_from_model_config", None)  # which would let the model's config overrule this
    (folder / GENERATION_FILE).write_text(json.dumps(settings, indent=2))


def _write_tokenizer(experiment: Experiment, folder: Path) -> None:
    name = experiment.config.data.tokenizer
    tokenizer = None if name in OWN_TOKENIZERS else tokenizer_at(name)
    if tokenizer is None:
        log.warning(f"The folder gets no tokenizer, since data.tokenizer {name} is none that transformers loads.")
        return
    data = experiment.description
    if data.pad_token is not None:
        tokenizer.pad_token = data.token_names[data.pad_token]
        tokenizer.padding_side = "left" if data.pads_left else "right"
    elif data.chat != "template" and not data.start_tokens and find_tokenizer(name, ()).start_tokens:
        log.warning(
            "The run was trained without the token that this tokenizer begins each text with. For the run's own "
            "answers, call the tokenizer with add_special_tokens=False."
        )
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
