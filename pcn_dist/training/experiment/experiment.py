"""Builds what a config describes: the dataset, the network, and the `Experiment` that feeds one to the other.

A `Description` is what a run remembers of its data, such as the shape and the classes. *Clamps* are the values that
are held fixed while a batch settles: the input and, in training, the label. A Python caller may pass data or a network
of its own. The config then has `CALLERS` as its `data.source` or `model.kind`.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from pcn_dist.data.cache import prepare, read_description
from pcn_dist.data.config import CALLERS, DataConfig
from pcn_dist.data.dataset import Dataset, open_dataset, summary_of, with_stream
from pcn_dist.data.description import Description, Scaling
from pcn_dist.data.loader import Batch, Loader
from pcn_dist.data.noise import NoiseSource
from pcn_dist.data.randomness import Purpose, generator
from pcn_dist.data.source_data import LabelError
from pcn_dist.data.text import with_alphabet_of
from pcn_dist.distributed import hardware
from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.distributed.devices import device_for_use
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.engine import Engine, Outcome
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
from pcn_dist.runs.weights import read_weights
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.data_fit import LABEL_ERROR_FOR_TARGETS, check_fits_data
from pcn_dist.training.experiment.own_model import hooked_network
from pcn_dist.training.pretrained.stored_copy import check_base, stored_copy, with_stored_tokenizer

_MAX_DEFAULT_WORKERS = 8
# Unscaled inputs beyond these draw a warning.
_LARGE_PIXEL = 16
_LARGE_FEATURE = 255

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Experiment:
    """A network on its device, with the config and the data's description that it trains and is evaluated under."""

    config: Config
    description: Description
    network: Network
    device: torch.device
    group: Communicator

    @property
    def precision(self) -> Precision:
        """The precision of the matrix products. A job resolves `auto` beforehand, and elsewhere it means fp32."""
        if self.config.train.precision == "auto":
            return "fp32"
        return self.config.train.precision

    @cached_property
    def scaling(self) -> Scaling:
        """Converts batches between the data's units and the network's."""
        dtype = next(self.network.parameters()).dtype
        # A caller's own module should output the targets themselves.
        standardises_targets = self.config.model.kind != CALLERS
        return Scaling(self.description, self.config.data.normalize, self.device, dtype, standardises_targets)

    @cached_property
    def tasks(self) -> Tasks:
        """Classifies, reconstructs and generates with the network, under the settings for test time."""
        return Tasks(self.network, self.config.inference.for_testing(), self.precision)

    @cached_property
    def loader(self) -> Loader:
        """Yields this rank's shard of each batch, on the device."""
        config = self.config
        is_text = self.description.targets == "tokens"
        return Loader(
            config=config.data,
            scaling=self.scaling,
            group=self.group,
            batch_size=config.train.batch_size,
            micro_batch=config.train.micro_batch,
            noise=noise_source(self.network, config.inference, config.run.seed),
            input_shape=self.description.shape if is_text else self.network.shapes[INPUT],
        )

    def new_engine(self, clock: Clock | None = None) -> Engine:
        """Return an engine, which takes training steps, with a fresh optimizer."""
        config = self.config
        return Engine(
            self.network,
            config.inference,
            config.learning,
            self.precision,
            group=self.group,
            clock=clock,
            compile=config.train.compile,
            track_energy=config.train.track_energy,
            micro_batch=config.train.micro_batch,
        )

    def clamps(self, batch: Batch) -> Clamps:
        """Return the clamps that train on this rank's shard of a batch, with the batch's nudge and dropout seed."""
        config = self.config
        clamps = training_clamps(self.network, batch.inputs, batch.labels, Noise(batch.initial, batch.keys))
        shard = self.group.share(batch.size, config.train.micro_batch)
        return clamps._replace(
            nudge=nudge_of(config.learning, config.run.seed, batch.index),
            seed=dropout_seed(self.network, config.run.seed, batch.index, shard.start),
        )

    def train_on(self, engine: Engine, batch: Batch, rate: float, signal: Callable[[], float] = float) -> Outcome:
        """Take one training step.

        Args:
            engine: An engine from `new_engine`.
            batch: This rank's shard of the batch.
            rate: The learning rate.
            signal: Returns a number that is summed over the ranks along with the gradients. The default returns 0.
        """
        shard_sizes = self.group.sizes(batch.size, engine.micro_batch)
        return engine.train(self.clamps(batch), shard_sizes, rate, signal)


# What is random in a batch. It all follows from the seed and the batch's index, so a resumed run repeats it.


def noise_source(network: Network, inference: InferenceConfig, seed: int) -> NoiseSource:
    """Return the source of the latents' initial noise, and of any noise within inference."""
    shapes = {}
    if inference.starts_from_noise(network.starts_from_noise):
        shapes = {node: network.shapes[node] for node in network.latents}
    weight = next(network.parameters())
    return NoiseSource(shapes, inference.noise, inference.is_random, seed, weight.device, weight.dtype)


def nudge_of(learning: LearningConfig, seed: int, batch: int) -> float | None:
    """Return the signed β with which this batch's output is nudged toward its label, or None with no nudging.

    To nudge is to let the label pull only weakly, with the strength β. A centred nudge uses both signs: in turn if it
    scales the loss, and else at random.
    """
    if learning.rule == "backprop" or learning.nudging == "none":
        return None
    if learning.nudging != "centred":
        is_positive = learning.nudging == "positive"
    elif learning.nudges_loss:
        is_positive = batch % 2 == 0
    else:
        is_positive = generator(seed, Purpose.NUDGE, batch).random() < 0.5
    return learning.beta if is_positive else -learning.beta


def dropout_seed(network: Network, seed: int, batch: int, first: int) -> int | None:
    """Return the dropout seed of the micro-batch that begins at sample `first` of the batch, if one is needed."""
    if not adapter_for(network).wraps_model:
        return None
    batch_seed = int(generator(seed, Purpose.DROPOUT, batch).integers(2**62))
    return batch_seed + first


# The dataset.


def dataset_for(
    config: Config,
    given: Any = None,
    run: Description | None = None,
    network: Network | None = None,
    on_each_node: Callable[[Callable[[], Path]], Path] = lambda work: work(),
    ranks_on_node: int = 1,
    *,
    scores_unseen_text: bool = False,
) -> Dataset:
    """Return the config's dataset, after preparing its cache if that is missing.

    Args:
        config: The run's config.
        given: A Python caller's data, in place of `data.source`.
        run: The description of the data that the run began with, if it has begun.
        network: A Python caller's network, which tells whether labels are needed.
        on_each_node: Runs a function once on each machine, and gives its result to all of that machine's ranks.
        ranks_on_node: How many ranks share this machine's CPUs.
        scores_unseen_text: As for `open_dataset`.
    """
    config = with_stored_tokenizer(config)
    folder = on_each_node(lambda: _prepare_cache(config, given, run, network))
    dataset = open_dataset(folder, config.data, run, scores_unseen_text=scores_unseen_text)
    if dataset.description.is_streamed:
        workers = config.data.workers
        if workers is None:
            workers = min(hardware.cpus() // ranks_on_node, _MAX_DEFAULT_WORKERS)
        dataset = with_stream(dataset, folder, config.data, given, workers)
    log.info(summary_of(dataset))
    _warn_of_large_inputs(config.data, dataset.description)
    return dataset


def _prepare_cache(config: Config, data: Any, trained_on: Description | None, network: Network | None) -> Path:
    """Return the folder of the data's cache."""
    if trained_on is None and config.model.weights and config.data.context and config.data.tokenizer == "characters":
        return _prepare_in_alphabet_of(Path(config.model.weights), config.data)
    try:
        return prepare(config.data, data, _needs_labels(config.model, network), trained_on)
    except LabelError:
        if not is_import_path(config.model.kind):
            raise
        # Only building a user's own kind tells whether it has a label, and that takes the data's shape.
        needs_labels = False
        folder = prepare(config.data, data, needs_labels, trained_on)
        with torch.device("meta"):
            input_shape = open_dataset(folder, config.data).description.shape
            trial_network = build_network(config.model, input_shape, 2)  # any number of classes will do
        if LABEL in trial_network.shapes:
            raise
        return folder


def _prepare_in_alphabet_of(weights: Path, config: DataConfig) -> Path:
    """Return the cache of a text whose characters are numbered as they were for some weights, if they can be."""
    folder = prepare(config)
    earlier = read_weights(weights).description
    if earlier is None:
        return folder
    renumbered = with_alphabet_of(earlier, read_description(folder))
    if renumbered is None:
        return folder
    return prepare(config, run=renumbered)


def _needs_labels(model: ModelConfig, network: Network | None) -> bool:
    """Whether the model has a label node. Unless a caller gave the `network`, its config must tell."""
    if network is not None:
        return LABEL in network.shapes
    if model.kind == "graph":
        return any(LABEL in (*prediction.sources, prediction.target) for prediction in model.predictions.values())
    return model.kind not in ("unsupervised", "temporal")


def _warn_of_large_inputs(config: DataConfig, data: Description) -> None:
    """Warn if nothing scales the inputs, and their usual values are far above 1."""
    is_scaled = data.white is not None or config.scale is not None or config.normalize
    if is_scaled or data.token_names:
        return
    low, high = data.usual_range
    limit = _LARGE_PIXEL if data.is_image else _LARGE_FEATURE
    if max(-low, high) > limit:
        if data.columns:
            remedy = "data.normalize=true, since each column has a unit of its own"
        else:
            remedy = "data.scale to the value that stands for 1, or data.normalize"
        log.warning(f"Inputs this large are fed as they are. Set {remedy}.")


# The network.


def network_for(
    config: Config, description: Description, samples: int, memory: int, given: Network | None = None
) -> Network:
    """Return the config's network or the caller's, after checking that it suits the config and the data.

    Args:
        config: The run's config.
        description: Describes the data.
        samples: How many samples settle at once on a rank.
        memory: The bytes that a rank may use. A network that could not train in them is refused unbuilt.
        given: A Python caller's network, in place of the one that `model` describes.
    """
    if given is None and config.model.kind == CALLERS:
        raise InputError(
            "This run's network was given from Python, and only its weights are stored. Give it again, as in "
            "pcn_dist.train(config, network=...) or pcn_dist.load(run_dir, network=...)."
        )
    is_module = config.model.kind == "module" or (given is not None and adapter_for(given).wraps_model)
    if description.targets == "tokens" and not is_module:
        raise InputError("Text needs a language model: model.kind module, as in the recipe shakespeare-gpt.")
    if description.token_names and not is_module:
        raise InputError("Sentences need a model that takes tokens: model.pretrained, or model.kind module.")

    network = _build(config, description, samples, memory) if given is None else given
    check_fits_data(network, config.model.kind, description)
    check_combination(network, config.inference, config.learning, config.train.micro_batch)
    if given is None and not network.learned_weights():
        raise InputError("The model has no weights to learn.")
    return network


def layout_of(config: Config, network: Network) -> str | None:
    """Return text that tells a caller's network from another, or None for a network that the config describes."""
    if config.model.kind != CALLERS:
        return None
    lines = [repr(network)]
    for name, prediction in network.predictions.items():
        if isinstance(prediction, ModulePrediction):
            lines.append(f"{name}: {prediction.module!r}")
    return "\n".join(lines)


def _build(config: Config, description: Description, samples: int, memory: int) -> Network:
    model = _with_label_error(config.model, description)
    if model.kind == "module":
        device = device_for_use(config.train.device)
        network = hooked_network(
            model, description, config.run.seed, stored_copy(config), device, config.train.precision
        )
        check_base(network, config)
        return network
    outputs = len(description.classes)
    check_memory(model, description.shape, outputs, samples, memory)
    return build_network(model, description.shape, outputs, config.run.seed)


def _with_label_error(model: ModelConfig, description: Description) -> ModelConfig:
    """Give an unset `model.label_error` the value that suits the data's targets, if the model predicts a label."""
    if model.label_error is not None or model.kind in ("unsupervised", "generative", "temporal"):
        return model
    label_error: Any = LABEL_ERROR_FOR_TARGETS.get(description.targets)
    return replace(model, label_error=label_error)
