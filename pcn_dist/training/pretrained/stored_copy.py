"""A run's own copy of its pretrained model's config, tokenizer and image processor, in the folder `pretrained`.

With that and its checkpoints, a run opens and resumes after the model's folder has changed or gone, or without the Hub.
Only a run of `model.lora` still needs the model's weights, whose checksum it keeps there.
A run of any other model keeps its tokenizer there, if that is one of Hugging Face's.
"""

import json
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pcn_dist.config.yaml_text import read_yaml
from pcn_dist.errors import InputError
from pcn_dist.files import PARTIAL, library_writing, writing
from pcn_dist.network.network import Network
from pcn_dist.runs.folder import RunFolder
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.pretrained.lora import adapted_in
from pcn_dist.training.pretrained.source import CONFIG_FILE, Source, find_source, image_processor_at, tokenizer_at

OWN_TOKENIZERS = ("characters", "bytes")
GENERATION_FILE = "generation_config.json"
_TOKENIZER_FILE = "tokenizer_config.json"
_BASE_FILE = "base.json"


@dataclass(frozen=True)
class Base:
    """What a run of `model.lora` stores of its frozen weights, which are in no checkpoint."""

    checksum: str
    revision: str | None = None  # of a repository


def stored_copy(config: Config) -> Path | None:
    """Return the copy of the run in `run.dir`, if that has begun, so that its weights are its own."""
    if config.model.pretrained is None or config.run.dir is None:
        return None
    run = RunFolder(config.run.dir)
    if run.has_weights() and (run.pretrained / CONFIG_FILE).is_file():
        return run.pretrained
    return None


def store_copy(network: Network, config: Config) -> None:
    """Write the copy of a new run, wholly or not at all. A run that needs none, or has begun, is left as it is."""
    has_pretrained_tokenizer = config.data.tokenizer not in OWN_TOKENIZERS
    run = RunFolder(config.run.dir or "")
    lora = adapted_in(network) if config.model.lora is not None else None
    if not (config.model.pretrained or has_pretrained_tokenizer or lora) or run.has_weights():
        return
    source = find_source(config.model.pretrained) if config.model.pretrained else None
    folder = run.pretrained
    scratch = folder.with_name(f".{folder.name}{PARTIAL}")
    with writing(folder), library_writing():
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        if source is not None:
            _write_model_files(network.model, source, scratch)
        if lora is not None:
            revision = config.model.args.get("revision", source.commit) if source else None
            (scratch / _BASE_FILE).write_text(json.dumps(asdict(Base(lora.checksum, revision)), indent=2))
        tokenizer = tokenizer_at(config.data.tokenizer) if has_pretrained_tokenizer else None
        if tokenizer is not None:
            tokenizer.save_pretrained(scratch)
        if folder.exists():  # from a job that ended before its first checkpoint
            shutil.rmtree(folder)
        scratch.rename(folder)


def read_base(copy: Path) -> Base:
    """Return what a run's copy tells of its base."""
    try:
        return Base(**json.loads((copy / _BASE_FILE).read_text()))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"model.lora is set, but the run in {copy.parent} has no {copy.name}/{_BASE_FILE} that can be read. "
            "If it began without adapters, choose another run.dir."
        ) from error


def check_base(network: Network, config: Config) -> None:
    """Raise an `InputError` if the run in `run.dir` has trained its adapters on other frozen weights than these."""
    lora = adapted_in(network)
    run = RunFolder(config.run.dir or "")
    if lora is not None and run.has_weights() and read_base(run.pretrained).checksum != lora.checksum:
        raise InputError(
            f"The weights of {config.model.pretrained or config.model.factory} have changed since the run in "
            f"{run.path} began, and its adapters fit only the earlier ones. Restore those, or choose another run.dir."
        )


def with_stored_tokenizer(config: Config) -> Config:
    """Return the config, with the run's copy in place of the tokenizer that the run began with."""
    run = RunFolder(config.run.dir or "")
    if not (run.pretrained / _TOKENIZER_FILE).is_file() or not run.is_run() or not run.has_weights():
        return config
    began_with = read_yaml(run.config)["data"].get("tokenizer")
    if config.data.tokenizer != began_with:  # the user names another
        return config
    return config.with_values("data", tokenizer=str(run.pretrained))


def _write_model_files(model: Any, source: Source, folder: Path) -> None:
    if source.is_timm:
        (folder / CONFIG_FILE).write_text(json.dumps(source.record, indent=2))
        return
    model.config.save_pretrained(folder)
    if model.can_generate():
        # Its `save_pretrained` refuses some settings that published models have.
        model.generation_config.to_json_file(folder / GENERATION_FILE)
    processor = image_processor_at(source.location) if model.main_input_name == "pixel_values" else None
    if processor is not None:
        processor.save_pretrained(folder)
