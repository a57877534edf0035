"""Finds what `model.pretrained` names, and reads all of it but the weights.

A *source* is a repository of the Hugging Face Hub, or a folder of the same form. Its `config.json` tells which of the
two libraries it belongs to.
"""

import contextlib
import importlib
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from pcn_dist import hub
from pcn_dist.errors import InputError

CONFIG_FILE = "config.json"
_TIMM_PREFIX = "timm/"
# A config may name a repository of kernels, which transformers would fetch and run.
_KERNEL_REPOSITORY = re.compile(r'"(_?(?:attn|experts)_implementation\w*)": (?:"|\{[^}]*)[^"]*/')


@dataclass(frozen=True)
class Source:
    """A pretrained model that has been found, but not loaded.

    Attributes:
        location: The repository's name, or the folder's absolute path.
        record: What its `config.json` holds.
        commit: The version of the repository that this was read from. A folder has none.
    """

    location: str
    record: dict[str, Any]
    commit: str | None = None

    @property
    def is_timm(self) -> bool:
        return "pretrained_cfg" in self.record

    @property
    def timm_name(self) -> str:
        """The name that `timm.create_model` takes."""
        kind = "local-dir" if Path(self.location).is_dir() else "hf-hub"
        return f"{kind}:{self.location}"


def find_source(name: str) -> Source:
    """Return the source that `model.pretrained` names. A folder wins over a repository of the same name."""
    path = Path(name)
    if path.is_dir():
        location = str(path.absolute())
        config_file = path / CONFIG_FILE
        if not config_file.is_file() and (path / "adapter_config.json").is_file():
            raise InputError(
                f"model.pretrained {name} holds only adapters. Give their base, or a whole model as "
                "`pcn-dist export RUN -o FOLDER --merge` writes it."
            )
        if not config_file.is_file():
            raise InputError(
                f"model.pretrained {name} has no {CONFIG_FILE}. Give a folder that save_pretrained or "
                "`pcn-dist export RUN -o FOLDER` wrote. To start from a run's folder, use model.weights."
            )
    elif path.exists():
        raise InputError(
            f"model.pretrained takes a name or a folder, but {name} is a file. For that, use model.weights."
        )
    elif path.is_absolute() or name.startswith("."):
        raise InputError(f"model.pretrained {name} does not exist.")
    else:
        location = _repository(name)
        config_file = _download_config(location)
    with loading(name):
        record = dict(json.loads(config_file.read_text("utf-8")))
    kernel = _KERNEL_REPOSITORY.search(json.dumps(record))
    if kernel:
        raise InputError(f"model.pretrained {name} names code in the {kernel[1]} of its config, which is never run.")
    commit = None if path.is_dir() else config_file.parent.name  # the cache has a folder for each
    return Source(location, record, commit)


def library(name: str) -> Any:
    """Import `transformers`, `timm` or `peft`, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"This model needs {name}. Install it with: pip install {name}") from error


@contextlib.contextmanager
def loading(name: str) -> Iterator[None]:
    """Turn a library's failure inside the block into an `InputError` that names the model."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the Hub's client and the parsers of weights each have classes of their own
        raise InputError(f"model.pretrained {name} does not load: {hub.reason(error)}") from error


def is_transformers_model(model: nn.Module) -> bool:
    """Whether a model is one of transformers'. If the library has not been imported, it cannot be."""
    transformers = sys.modules.get("transformers")
    return transformers is not None and isinstance(model, transformers.PreTrainedModel)


def tokenizer_at(location: str) -> Any | None:
    """Return the tokenizer of a repository, a folder or a `tokenizer.json`, or None if it has none."""
    library("transformers")
    try:
        return hub.load_tokenizer(location)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def image_processor_at(location: str) -> Any | None:
    """Return transformers' image processor of a repository or a folder, or None if it has none."""
    try:
        return hub.from_pretrained(library("transformers").AutoImageProcessor, location, hub.IMAGE_PROCESSOR)
    except (OSError, ValueError):
        return None


def _repository(name: str) -> str:
    """Return a name as the Hub knows it. `timm/resnet18` stands for timm's default weights, `resnet18.a1_in1k`."""
    if not name.startswith(_TIMM_PREFIX):
        library("transformers")
        return name
    timm = library("timm")
    if "." in name:
        return name
    default = timm.models.get_pretrained_cfg(name.removeprefix(_TIMM_PREFIX))
    return getattr(default, "hf_hub_id", None) or name


def _download_config(repository: str) -> Path:
    import huggingface_hub  # either library brings it

    try:
        return Path(hub.load(lambda: huggingface_hub.hf_hub_download(repository, CONFIG_FILE), repository, hub.CONFIG))
    except Exception as error:  # as in `loading`
        raise InputError(
            f"model.pretrained {repository} is no folder, and Hugging Face does not give it: {hub.reason(error)}"
        ) from error
