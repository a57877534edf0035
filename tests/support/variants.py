"""Every model kind and option, as overrides of the `digits` recipe. The rule, learning, rank and resume tests
all run over this one table, so a new entry is tested in each."""

from dataclasses import dataclass

import torch
from torch import nn

from pcn_dist import ErrorModel, Solver
from pcn_dist.data.description import Description
from pcn_dist.data.loader import Batch
from pcn_dist.data.randomness import Purpose
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import LearningConfig
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.experiment.experiment import Experiment, network_for


class NormedLinear(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(inputs, outputs), nn.LayerNorm(outputs))

    def forward(self, x):
        return self.layers(x)


class Block(nn.Module):
    def __init__(self, width, dropout):
        super().__init__()
        self.branch = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Dropout(dropout))

    def forward(self, x):
        return x + self.branch(x)


class ResidualMLP(nn.Module):
    """The plain model of the variants with `model.kind: module`. It gets a latent after each block."""

    def __init__(self, classes, dropout=0.0):
        super().__init__()
        self.stem = nn.Linear(64, 24)
        self.blocks = nn.Sequential(*(Block(24, dropout) for _ in range(3)))
        self.head = nn.Linear(24, classes)

    def forward(self, images):
        return self.head(self.blocks(self.stem(images.flatten(1))))


class Cauchy(ErrorModel):
    def energy(self, prediction, target):
        return (target - prediction).square().log1p() / 2


class Damped(Solver):
    """Heavy-ball momentum of 0.5, written as a user would."""

    def direction(self, pull, memory, step):
        velocity = pull + 0.5 * memory[0] if memory else pull
        return velocity, (velocity,)


@dataclass(frozen=True)
class Variant:
    text: str
    graph: str = ""
    module_args: str | None = None  # those of `ResidualMLP`

    @property
    def is_module(self):
        return self.module_args is not None

    @property
    def overrides(self):
        if self.is_module:
            model = f"model={{kind: module, factory: '{__name__}:ResidualMLP', args: {self.module_args}}}"
            return ["model=null", model, "inference=null", "inference.steps=3", *self.text.split()]
        graph = ["model.kind=graph", "model.hidden=[]", f"model={{{self.graph}}}"] if self.graph else []
        return ["model.hidden=[32,24]", "inference.steps=4", *graph, *self.text.split()]

    @property
    def briefly(self):
        """Tracing takes milliseconds for each operation."""
        return ["inference.steps=3"]

    @property
    def moves(self):
        return "moving-digits" in self.text


PAPER = "model.activation=relu model.bias=false learning.optimizer=sgd learning.steps=5 learning.rate=0.05"
FROM_NOISE = (
    f"{PAPER} learning.rate=0.02 model.input_activation=identity "
    "inference.steps=8 inference.rate=0.1 inference.noise=0.3"
)
GENERATIVE = "model.kind=generative model.hidden=[32] model.activation=tanh inference.rate=0.1"
NUDGED = "learning.nudged=loss learning.nudging=centred learning.beta=0.1"
INVERSION = "inference.method=inversion"
DEEP = "model.hidden=[24,24,24,24,24,24] model.skips=true"

VARIANTS = {
    "discriminative": Variant(""),
    "squared": Variant("model.label_error=squared model.activation=leaky_relu"),
    "readout": Variant(f"model.kind=readout {FROM_NOISE}"),
    "sharded": Variant(f"model.kind=readout {FROM_NOISE} model.bias=true learning.sync=sharded"),
    "sharded-softmax": Variant(f"{PAPER} learning.sync=sharded model.precision_weights.up1=2"),
    "unsupervised": Variant(f"model.kind=unsupervised {FROM_NOISE}"),
    "generative": Variant(f"{GENERATIVE} inference.test_steps=60 learning.optimizer=muon"),
    "hybrid": Variant("model.kind=hybrid model.hidden=[48] model.precision_weights.down1=0.1"),
    "bidirectional": Variant("model.kind=bidirectional model.top_down_weight=0.01"),
    "temporal": Variant("model.kind=temporal model.hidden=[64] data.source=moving-digits"),
    "conv": Variant("model.channels=[8,16] model.pool=[2,3] model.hidden=[]"),
    "smooth-conv": Variant("model.channels=[8,16] model.pool=[2,3] model.hidden=[] model.pool_temperature=0.1"),
    "conv-both-ways": Variant(
        "model.kind=bidirectional model.top_down_weight=0.01 model.channels=[8,8] model.pool=[3,1] model.hidden=[24]"
    ),
    "graph": Variant(
        "",
        """nodes: {a: [24], b: [24]}, predictions: {
            first: {sources: [input], target: a},
            second: {sources: [a], target: b, skip: a},
            back: {sources: [b], target: a, activation: tanh},
            out: {sources: [b, input], target: label}}""",
    ),
    "own-prediction": Variant(
        "",
        """nodes: {a: [24]}, predictions: {
            first: {sources: input, target: a, type: "tests.support.variants:NormedLinear",
                    args: {inputs: 64, outputs: 24}},
            out: {sources: a, target: label, type: "torch.nn:Linear", args: {in_features: 24, out_features: 10}}}""",
    ),
    "anytime": Variant("inference.tolerance=0.03 inference.patience=2 inference.steps=12 inference.momentum=0.2"),
    "momentum": Variant("inference.momentum=0.5"),
    "precision-weights": Variant("model.precision_weights.up0=2 model.precision_weights.up2=0.5"),
    "incremental": Variant("learning.incremental=true"),
    "positive": Variant("learning.nudging=positive"),
    "negative": Variant("learning.nudging=negative learning.beta=0.2"),
    "centred": Variant("learning.nudging=centred learning.beta=0.2 model.label_error=squared"),
    "error": Variant(f"{DEEP} inference.method=error inference.rate=0.001 inference.momentum=0.3"),
    "skips": Variant(f"{DEEP} inference.steps=8"),
    "backprop": Variant(f"{DEEP} learning.rule=backprop"),
    "muon": Variant("learning.optimizer=muon learning.weight_decay=0.1"),
    "sgd-momentum": Variant("learning.optimizer=sgd learning.momentum=0.9 learning.rate=0.2 learning.steps=2"),
    "source": Variant("model.activate=source model.channels=[8] model.hidden=[24]"),
    "mupc": Variant(f"{DEEP} model.activate=source model.scaling=mupc inference.steps=8 learning.rate=0.1"),
    "multipliers": Variant(f"{DEEP} model.activate=source inference.multipliers=1 inference.steps=12"),
    "nesterov": Variant("inference.optimizer=nesterov"),
    "latent-adam": Variant("inference.optimizer=adam inference.rate=0.01"),
    "sweep": Variant("inference.order=sweep inference.steps=2"),
    "random": Variant("inference.order=random inference.steps=8"),
    "langevin": Variant("inference.temperature=0.001"),
    "priors": Variant("model.priors.x1.l1=0.05 model.priors.x2.l2=0.1"),
    "bernoulli": Variant("model.kind=bidirectional model.top_down_weight=0.01 model.input_error=bernoulli"),
    "own-error": Variant("model.label_error=tests.support.variants:Cauchy"),
    "auto": Variant("inference.rate=auto"),
    "secant": Variant(f"{NUDGED} inference.method=error inference.optimizer=secant inference.relative=true"),
    "reach": Variant(f"{NUDGED} inference.optimizer=secant learning.beta=1 learning.reach=0.05 learning.clip=0.5"),
    "alternate": Variant(f"{NUDGED} {DEEP} inference.order=alternate inference.rate=0.3 inference.relative=true"),
    "inversion": Variant(f"{NUDGED} model.hidden=[24,24,24] model.skips=true {INVERSION} inference.relative=true"),
    "own-solver": Variant("inference.optimizer=tests.support.variants:Damped"),
    "micro-batches": Variant("train.micro_batch=3"),
    "shared-optimizer": Variant("model.channels=[8] learning.optimizer=muon learning.sync=sharded"),
    "module": Variant("", module_args="{}"),
    "module-inversion": Variant(INVERSION, module_args="{}"),
    "module-state": Variant(
        "inference.method=state inference.optimizer=sgd inference.rate=0.2 learning.nudging=none", module_args="{}"
    ),
    "module-backprop": Variant("learning.rule=backprop learning.clip=0.5", module_args="{}"),
    "module-muon": Variant(f"{INVERSION} learning.optimizer=muon learning.sync=sharded", module_args="{}"),
    "module-learning-steps": Variant("learning.steps=2 learning.nudging=positive", module_args="{}"),
    "module-dropout": Variant(f"{INVERSION} train.micro_batch=6", module_args="{dropout: 0.1}"),
}
MODULE_VARIANTS = [name for name, variant in VARIANTS.items() if variant.is_module]
EXPLICIT_VARIANTS = [name for name in VARIANTS if name not in MODULE_VARIANTS]


def experiment_of(overrides, dtype=torch.float64, device="cpu"):
    """For 8 x 8 images of ten classes, with no data behind it."""
    config = config_for_training("digits", overrides)
    description = Description(
        shape=(1, 8, 8),
        sequences=config.data.sequences,
        classes=tuple("0123456789"),
        white=255,
        mean=(0,),
        deviation=(1,),
        fingerprint="",
    )
    network = network_for(config, description, samples=1, memory=2**32)
    return Experiment(config, description, network.to(device, dtype), torch.device(device), Communicator())


def random_batch(experiment, size=7, index=0):
    network, like = experiment.network, next(experiment.network.parameters())
    options = {"dtype": like.dtype, "device": like.device}
    inputs = torch.rand(size, *[3] * bool(network.remembered), *network.shapes["input"], **options)
    noise = experiment.loader.noise.draw(
        slice(0, size), Purpose.TRAINING_NOISE, int(torch.randint(1000, (), device="cpu"))
    )
    return Batch(index, size, inputs, torch.randint(10, (size,), device=like.device), *noise)


def step_once(experiment, batch, rate):
    """The batch's figures."""
    return experiment.train_on(experiment.new_engine(), batch, rate).metrics.read()


@torch.no_grad()
def gradients_of(network, clamps, inference, precision="fp32", learning=None):
    """Of the summed energy after inference, by the weight's name."""
    settled = Tasks(network, inference, precision, learning or LearningConfig()).settle(clamps)
    names = [name for name, weight in network.named_parameters() if weight.requires_grad]
    return dict(zip(names, settled.gradients(1.0), strict=True))
