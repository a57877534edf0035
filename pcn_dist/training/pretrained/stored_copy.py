"""A run's own copy of its pretrained model's config, tokenizer and image processor, in the folder `pretrained`.

With that and its checkpoints, a run opens and resumes after the model's folder has gone, or without the Hub.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from pcn_dist.data.config import DataConfig
from pcn_dist.files import PARTIAL, writing
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.pretrained.source import CONFIG_FILE, find_source, image_processor_at, tokenizer_at

OWN_TOKENIZERS = ("characters", "bytes")


def stored_copy(config: Config) -> Path | None:
    """Return the copy of the run in `run.dir`, if that has begun, so that its weights are its own."""
    if config.model.pretrained is None or config.run.dir is None:
        return None
    run = RunFolder(config.run.dir)
    if run.has_weights() and (run.pretrained / CONFIG_FILE).is_file():
        return run.pretrained
    return None


def store_copy(model: Any, config: Config) -> None:
    """Write the copy of a new run of `model.pretrained`, wholly or not at all. Any other run is left as it is."""
    if config.model.pretrained is None or config.run.dir is None:
        return
    run = RunFolder(config.run.dir)
    if run.has_weights():
        return
    source = find_source(config.model.pretrained)
    folder = run.pretrained
    scratch = folder.with_name(f".{folder.name}{PARTIAL}")
    with writing(folder):
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        if source.is_timm:
            (scratch / CONFIG_FILE).write_text(json.dumps(source.record, indent=2))
        else:
            _write_transformers_files(model, config.data, source.location, scratch)
        if folder.exists():  # from a job that ended before its first checkpoint
            shutil.rmtree(folder)
        scratch.rename(folder)


def with_stored_tokenizer(config: Config) -> Config:
    """Return the config, with the run's copy as its tokenizer if the one that it names is not at hand.

    The name serves where it can, since runs share the tokens that the cache holds under it.
    """
    name = config.data.tokenizer
    folder = stored_copy(config)
    if folder is None or name in OWN_TOKENIZERS or Path(name).exists() or _is_in_hub_cache(name):
        return config
    return config.with_values("data", tokenizer=str(folder))


def _write_transformers_files(model: Any, data: DataConfig, location: str, folder: Path) -> None:
    model.config.save_pretrained(folder)
    if model.can_generate():
        # Its `save_pretrained` refuses some settings that published models have.
        model.generation_config.to_json_file(folder / "generation_config.json")
    if model.main_input_name == "pixel_values":
        preprocessor = image_processor_at(location)
    else:
        preprocessor = None if data.tokenizer in OWN_TOKENIZERS else tokenizer_at(data.tokenizer)
    if preprocessor is not None:
        preprocessor.save_pretrained(folder)


def _is_in_hub_cache(name: str) -> bool:
    import huggingface_hub  # it comes with transformers, which any such tokenizer needs

    if Path(name).is_absolute() or name.startswith("."):
        return False
    return any(
        isinstance(huggingface_hub.try_to_load_from_cache(name, file_name), str)
        for file_name in ("tokenizer.json", "tokenizer_config.json")
    )
