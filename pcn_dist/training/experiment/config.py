"""Defines `Config`, which holds every section of a config, and the sections `run`, `train` and `wandb`.

The other sections are defined next to the code that they steer. A key marked `may_change` can differ when a run
resumes. One marked `may_retune` alters the result, so only `pcn-dist resume` may change it.
"""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from pcn_dist.config.settings import Settings, setting
from pcn_dist.data.config import DataConfig
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.network import PREVIOUS
from pcn_dist.runs.checkpoints import CheckpointConfig


@dataclass(frozen=True, kw_only=True)
class RunConfig(Settings):
    """The `run` section: the run's folder, its seed, and how long ranks wait for each other."""

    section = "run"

    dir: str | None = setting(
        None,
        "Where the run lives. Unset: `runs/` and the config's name, plus the id of a Slurm job or W&B sweep run.",
        path=True,
        may_change=True,
    )
    seed: int = setting(0, "Decides the weights, order, augmentation and noise.", at_least=0, below=2**63)
    timeout: float = setting(
        600.0, "Seconds that a rank waits for another before it fails.", at_least=1, at_most=10**7, may_change=True
    )


@dataclass(frozen=True, kw_only=True)
class TrainConfig(Settings):
    """The `train` section: how long to train, in what batches, and on what device."""

    section = "train"

    epochs: int = setting(1, "Passes over the training data.", at_least=1, at_most=10**9, may_change=True)
    batch_size: int = setting(128, "Samples in a batch, over all ranks.", at_least=1, at_most=10**9)
    micro_batch: int | None = setting(
        None,
        "Samples that settle together, which bounds the memory. Batch norm sees one. Unset: a rank's whole shard.",
        at_least=1,
        may_retune=True,
    )
    early_stopping: int | None = setting(
        None, "End after this many evaluations with no gain in `checkpoint.best`.", at_least=1, may_change=True
    )
    max_batches: int | None = setting(
        None,
        "End early, with the usual evaluation. The schedule ignores it. 0 prepares the data, and evaluates nothing.",
        at_least=0,
        may_change=True,
    )
    device: Literal["auto", "cpu", "mps"] = setting(
        "auto", "`auto` takes a CUDA or ROCm GPU if there is one. `mps` is Apple's GPU.", may_change=True
    )
    precision: Literal["auto", "fp32", "bf16", "fp16"] = setting(
        "auto",
        "Of the products. `auto` follows the launcher's, or else picks what is fast on the device. It takes fp32 for "
        "settings that 16 bits do not suit.",
    )
    compile: bool = setting(False, "Use `torch.compile`, with CUDA graphs on a GPU.", may_change=True)
    threads: int | None = setting(
        None, "CPU threads of a rank. Unset: its share of the node.", at_least=1, at_most=4096, may_change=True
    )
    track_energy: bool = setting(True, "Record the energy after every step.", may_change=True)
    evaluate_every: int = setting(
        1, "Epochs between evaluations, on validation data if there is any. 0 is off.", at_least=0, may_change=True
    )
    evaluate_batches: int | None = setting(
        None, "Batches between evaluations, in place of `evaluate_every`.", at_least=1, may_change=True
    )
    evaluate_samples: int | None = setting(
        None,
        "The most samples that an evaluation during training reads, the same each time. The final scores read all.",
        at_least=1,
        may_change=True,
    )


@dataclass(frozen=True, kw_only=True)
class WandbConfig(Settings):
    """The `wandb` section: whether and where metrics go to Weights & Biases."""

    section = "wandb"

    mode: Literal["auto", "online", "offline", "disabled"] = setting(
        "auto", "`auto` follows `WANDB_MODE`, or is online when logged in and in reach.", may_change=True
    )
    project: str | None = setting(None, "Unset: `WANDB_PROJECT`, or `pcn-dist`.", may_change=True)
    entity: str | None = setting(None, "The team or user.", may_change=True)
    name: str | None = setting(None, "Unset: the name of `run.dir`.", may_change=True)
    group: str | None = setting(None, "Groups the runs of a sweep.", may_change=True)
    tags: tuple[str, ...] = setting((), "Tags of the run.", may_change=True)
    every: int = setting(1, "Batches between logged rows. Evaluations are always logged.", at_least=1, may_change=True)


@dataclass(frozen=True, kw_only=True)
class Config:
    """All the settings of a run, by section."""

    run: RunConfig
    data: DataConfig
    model: ModelConfig
    inference: InferenceConfig
    learning: LearningConfig
    train: TrainConfig
    checkpoint: CheckpointConfig
    wandb: WandbConfig

    def __post_init__(self) -> None:
        evaluates_in_training = self.train.evaluate_every or self.train.evaluate_batches
        if self.train.early_stopping and not (self.checkpoint.best and evaluates_in_training):
            raise InputError(
                "train.early_stopping needs a score in checkpoint.best, such as top1, and train.evaluate_every or "
                "train.evaluate_batches."
            )
        if _reads_previous_frame(self.model):
            object.__setattr__(self, "data", replace(self.data, sequences=True))  # the dataclass is frozen

    def with_values(self, section: str, **values: Any) -> "Config":
        """Return a copy in which some keys of one section have new values."""
        changed_section = replace(getattr(self, section), **values)
        return replace(self, **{section: changed_section})

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as plain dicts, lists and scalars, which is how they are stored."""
        return json.loads(json.dumps(asdict(self)))


def _reads_previous_frame(model: ModelConfig) -> bool:
    """Whether the model predicts from the frame before, and so needs sequences as its data."""
    if model.kind == "temporal":
        return True
    sources = [node for prediction in model.predictions.values() for node in prediction.sources]
    return any(node.startswith(PREVIOUS) for node in sources)
