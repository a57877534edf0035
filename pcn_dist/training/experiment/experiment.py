"""A config made real: the data, the network, and what feeds one to the other."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from pcn_dist.data.cache import prepare
from pcn_dist.data.config import CALLERS
from pcn_dist.data.dataset import Dataset, open_dataset, summary_of, with_stream
from pcn_dist.data.description import Description, Scaling
from pcn_dist.data.loader import Batch, Loader
from pcn_dist.data.noise import NoiseSource
from pcn_dist.data.randomness import Purpose, generator
from pcn_dist.data.source_data import LabelError
from pcn_dist.data.targets import UNLABELLED
from pcn_dist.distributed import hardware
from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.engine import Engine, Outcome
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.options import check_combination
from pcn_dist.engine.tasks import Noise, Tasks, training_clamps
from pcn_dist.errors import InputError
from pcn_dist.imports import is_import_path
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps
from pcn_dist.network.build import build_network, check_memory
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import Precision
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.own_model import check_language_model, hooked_network

_MOST_WORKERS = 8
_LABEL_ERRORS = {"values": "squared", "multi_label": "bernoulli"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Experiment:
    config: Config
    description: Description
    network: Network
    device: torch.device
    group: Communicator

    @property
    def precision(self) -> Precision:
        precision = self.config.train.precision
        return "fp32" if precision == "auto" else precision

    @cached_property
    def scaling(self) -> Scaling:
        # A caller's own module should give the targets themselves.
        dtype, is_ours = next(self.network.parameters()).dtype, self.config.model.kind != CALLERS
        return Scaling(self.description, self.config.data.normalize, self.device, dtype, is_ours)

    @cached_property
    def tasks(self) -> Tasks:
        return Tasks(self.network, self.config.inference.for_testing(), self.precision)

    @cached_property
    def loader(self) -> Loader:
        config = self.config
        return Loader(
            config=config.data,
            scaling=self.scaling,
            group=self.group,
            batch_size=config.train.batch_size,
            micro_batch=config.train.micro_batch,
            noise=noise_source(self.network, config.inference, config.run.seed),
            input_shape=self.description.shape if self.description.targets == "tokens" else self.network.shapes[INPUT],
        )

    def new_engine(self, clock: Clock | None = None) -> Engine:
        config = self.config
        options: dict[str, Any] = {"compile": config.train.compile, "track_energy": config.train.track_energy}
        options["micro_batch"] = config.train.micro_batch
        return Engine(
            self.network, config.inference, config.learning, self.precision, group=self.group, clock=clock, **options
        )

    def clamps(self, batch: Batch) -> Clamps:
        clamps = training_clamps(self.network, batch.inputs, batch.labels, Noise(batch.initial, batch.keys))
        seed, first = self.config.run.seed, self.group.share(batch.size, self.config.train.micro_batch).start
        nudge = nudge_of(self.config.learning, seed, batch.index)
        return clamps._replace(nudge=nudge, seed=dropout_seed(self.network, seed, batch.index, first))

    def train_on(self, engine: Engine, batch: Batch, rate: float, signal: Callable[[], float] = float) -> Outcome:
        return engine.train(self.clamps(batch), self.group.sizes(batch.size, engine.micro_batch), rate, signal)


def noise_source(network: Network, inference: InferenceConfig, seed: int) -> NoiseSource:
    like, noisy = (
        next(network.parameters()),
        network.latents if inference.starts_from_noise(network.starts_from_noise) else [],
    )
    shapes = {node: network.shapes[node] for node in noisy}
    return NoiseSource(shapes, inference.noise, inference.is_random, seed, like.device, like.dtype)


def nudge_of(learning: LearningConfig, seed: int, batch: int) -> float | None:
    """This batch's β, with its sign."""
    if learning.rule == "backprop":
        return None
    if learning.nudging == "centred":
        is_positive = batch % 2 == 0 if learning.nudges_loss else generator(seed, Purpose.NUDGE, batch).random() < 0.5
        return learning.beta if is_positive else -learning.beta
    return {"none": None, "positive": learning.beta, "negative": -learning.beta}[learning.nudging]


def dropout_seed(network: Network, seed: int, batch: int, first: int) -> int | None:
    """Of the micro-batch that begins at the batch's sample number `first`."""
    if not isinstance(network, HookedNetwork):
        return None
    return int(generator(seed, Purpose.DROPOUT, batch).integers(2**62)) + first


def dataset_for(
    config: Config,
    given: Any = None,
    run: Description | None = None,
    network: Network | None = None,
    on_each_node: Callable[[Callable[[], Path]], Path] = lambda work: work(),
    ranks_on_node: int = 1,
) -> Dataset:
    """`given` and `network` are a Python caller's own. `run` describes the data that the run began with."""
    folder = on_each_node(lambda: _prepare(config, given, run, network))
    dataset = open_dataset(folder, config.data, run)
    if dataset.description.is_streamed:
        workers = (
            min(hardware.cpus() // ranks_on_node, _MOST_WORKERS) if config.data.workers is None else config.data.workers
        )
        dataset = with_stream(dataset, folder, config.data, given, workers)
    log.info(summary_of(dataset))
    data, (low, high) = dataset.description, dataset.description.usual_range
    is_large = data.targets != "tokens" and data.white is None and max(-low, high) > (16 if data.is_image else 255)
    if is_large and config.data.scale is None and not config.data.normalize:
        remedy = "data.scale to the value that stands for 1, or data.normalize"
        remedy = "data.normalize=true, since each column has a unit of its own" if data.columns else remedy
        log.warning(f"Inputs this large are fed as they are. Set {remedy}.")
    return dataset


def _prepare(config: Config, given: Any, run: Description | None, network: Network | None) -> Path:
    model = config.model
    named = {node for p in model.predictions.values() for node in (*p.sources, p.target)}
    needs_labels = LABEL in named if model.kind == "graph" else model.kind not in ("unsupervised", "temporal")
    try:
        return prepare(config.data, given, needs_labels if network is None else LABEL in network.shapes, run)
    except LabelError:
        if not is_import_path(model.kind):
            raise
        # Only building the user's kind tells whether it has a label, and that takes the data's shape.
        folder = prepare(config.data, given, False, run)
        with torch.device("meta"):
            if LABEL in build_network(model, open_dataset(folder, config.data).description.shape, 2).shapes:
                raise
        return folder


def network_for(
    config: Config, description: Description, samples: int, memory: int, given: Network | None = None
) -> Network:
    """Refuses a network that does not suit the config or the data, or cannot train on `samples` in `memory`."""
    shape, outputs = description.shape, len(description.classes)
    if given is None and config.model.kind == CALLERS:
        raise InputError(
            "This run's network was given from Python, and only its weights are stored. Give it again, as in "
            "pcn_dist.train(config, network=...) or pcn_dist.load(run_dir, network=...)."
        )
    if description.targets == "tokens" and not (config.model.kind == "module" or isinstance(given, HookedNetwork)):
        raise InputError("Text needs a language model: model.kind module, as in the recipe shakespeare-gpt.")
    if given is None and config.model.kind == "module":
        network: Network = hooked_network(_with_label_error(config.model, description), description, config.run.seed)
    elif given is None:
        model = _with_label_error(config.model, description)
        check_memory(model, shape, outputs, samples, memory)
        network = build_network(model, shape, outputs, config.run.seed)
    else:
        network = given
    _check_fit(network, config, description)
    check_combination(network, config.inference, config.learning, config.train.micro_batch)
    if given is None and not network.learned_weights():
        raise InputError("The model has no weights to learn.")
    return network


def layout_of(config: Config, network: Network) -> str | None:
    """What a run remembers of a caller's network, to tell it from another."""
    if config.model.kind != CALLERS:
        return None
    modules = [f"{name}: {p.module!r}" for name, p in network.predictions.items() if isinstance(p, ModulePrediction)]
    return "\n".join([repr(network), *modules])


def _with_label_error(model: ModelConfig, description: Description) -> ModelConfig:
    if model.label_error is not None or model.kind in ("unsupervised", "generative", "temporal"):
        return model
    error: Any = _LABEL_ERRORS.get(description.targets)
    return replace(model, label_error=error)


def _check_fit(network: Network, config: Config, data: Description) -> None:
    kind, outputs = config.model.kind, len(data.classes)
    if bool(network.remembered) != data.sequences:
        raise InputError(
            "data.sequences and a model that remembers the frame before, as `temporal` does, need each other."
        )
    if isinstance(network, HookedNetwork) and data.targets == "tokens":
        return check_language_model(network, data)
    own = network.shapes[INPUT]
    is_reshaped = math.prod(own) == math.prod(data.shape) and (len(own) == 1 or own == data.shape[1:])
    if own != data.shape and not is_reshaped:
        raise InputError(f"The network takes inputs of shape {list(own)}, but the data's have {list(data.shape)}.")
    if LABEL not in network.shapes:
        return
    if data.targets == "classes" and outputs < 2:
        raise InputError(
            f"model.kind {kind} needs labels of two or more classes; the data has "
            + (
                "no labels. model.kind=unsupervised needs none."
                if data.classes == (UNLABELLED,)
                else f"1: {data.classes[0]}."
            )
        )
    if network.shapes[LABEL] != (outputs,):
        raise InputError(
            f"The network has {list(network.shapes[LABEL])} outputs, but the data has {outputs}."
            + " Give the factory that number in model.args." * (kind == "module")
        )
    errors = {
        p.activation.name for p in network.predictions.values() if p.target == LABEL and p.activation.cross_entropy
    }
    if isinstance(network, HookedNetwork):
        errors = {name for name in ("softmax", "bernoulli") if name == network.label_error}
    if errors - {"classes": errors, "multi_label": {"bernoulli"}, "values": set()}[data.targets]:
        raise InputError(
            f"A {'/'.join(errors)} error at the label does not suit data.targets {data.targets}. "
            f"Use label_error {_LABEL_ERRORS.get(data.targets)}."
        )
