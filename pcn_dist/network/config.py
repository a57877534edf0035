"""The `model` section of a config: its keys, their help, and the combinations that are refused.

A network consists of *nodes*, which hold activity, and *predictions*, the layers that guess one node from others. The
hidden nodes are *latents*. Inference moves them to lower the *energy*, the summed cost of the predictions' errors.
Where a key speaks of an *error*, it means the choice of that cost, as one would choose a loss.

"The paper" is Stenlund (2025), which `paper.py` cites in full.
"""

from dataclasses import dataclass
from typing import Any, Literal

from pcn_dist.config.settings import REQUIRED, Settings, setting
from pcn_dist.errors import InputError
from pcn_dist.imports import ImportPath, is_import_path
from pcn_dist.network.activations import ActivationName
from pcn_dist.pickling import picklable

MAX_LAYERS = 1000

ErrorName = Literal["squared", "softmax", "bernoulli"]


@picklable
@dataclass(frozen=True, kw_only=True)
class Prior(Settings):
    """A penalty on the values of one latent, which is added to the energy."""

    section = "model.priors.NODE"

    l1: float = setting(0.0, "Adds `l1` times the sum of the node's magnitudes to the energy.", at_least=0)
    l2: float = setting(0.0, "Adds `l2` times half the sum of its squares.", at_least=0)


@dataclass(frozen=True, kw_only=True)
class PredictionConfig(Settings):
    """One prediction of a model of the kind `graph`."""

    section = "model.predictions.NAME"

    sources: tuple[str, ...] = setting(REQUIRED, "The nodes that it predicts from.")
    target: str = setting(REQUIRED, "The node that it predicts.")
    type: str = setting("dense", "`dense`, `conv`, or `module:name` of a `Prediction` subclass or of any `nn.Module`.")
    args: dict[str, Any] = setting(dict, "Keyword arguments of the type, such as `kernel` and `pool`.")
    activation: ActivationName | None = setting(None, "Unset: the model's choice for this target.")
    error: ErrorName | ImportPath | None = setting(None, "Unset: the model's choice for this target.")
    skip: str | None = setting(None, "A node that is added to the prediction unchanged.")
    amortised: bool = setting(False, "Only gives its target a starting value, and is no part of the energy.")


@dataclass(frozen=True, kw_only=True)
class ModelConfig(Settings):
    """Which model to build. `kind` chooses a builder, which reads the other keys."""

    section = "model"

    kind: str = setting(
        "discriminative",
        "`readout`, `unsupervised`, `generative`, `discriminative`, `hybrid`, `bidirectional`, `temporal`, "
        "`graph`, `module`, or `module:function` of your own builder.",
    )
    hidden: tuple[int, ...] = setting((), "Widths of the dense latents, from the input side.", at_least=1)
    channels: tuple[int, ...] = setting((), "Channels of convolutional latents, before `hidden`.", at_least=1)
    pool: tuple[int, ...] = setting((2,), "Pooling factor of each convolution, or one for all.", at_least=1)
    pool_temperature: float = setting(
        0.0, "Above 0, convolutions pool by a smooth maximum, under which inference settles further.", at_least=0
    )
    kernel: int = setting(3, "Side of the convolution kernels. Odd.", at_least=1)
    activation: ActivationName = setting("relu", "Activation of the predictions of latents.")
    activate: Literal["prediction", "source"] = setting(
        "prediction", "Predict `f(W x)`, as in the paper, or `W f(x)`, with no `f` on the input or the label."
    )
    scaling: Literal["standard", "mupc"] = setting(
        "standard", "`mupc`: N(0, 1) weights with fixed factors for width and depth. It turns `skips` on."
    )
    input_activation: ActivationName | None = setting(
        None,
        "Activation of the prediction of the input. Unset: `activation` for `readout` and `unsupervised` "
        "that predict `f(W x)`, as in the paper, and otherwise `identity`.",
    )
    label_error: ErrorName | ImportPath | None = setting(
        None,
        "Error at the label, or `module:name` of an `ErrorModel`. Unset: `squared` for real values and for "
        "`readout`, `bernoulli` for multi-label targets, else `softmax`.",
    )
    input_error: Literal["squared", "bernoulli"] | ImportPath = setting("squared", "Error at the input.")
    bias: bool = setting(False, "Give every prediction a bias.")
    skips: bool = setting(False, "Add an identity skip between neighbouring latents of one shape.")
    top_down_weight: float = setting(1.0, "`bidirectional`: weight of the top-down energy.", above=0)
    precision_weights: dict[str, float] = setting(
        dict, "Factors on the energies of named predictions or latents.", above=0
    )
    priors: dict[str, Prior] = setting(dict, "Priors on named latents, as in `{x1: {l1: 0.5}}`.")
    nodes: dict[str, tuple[int, ...]] = setting(dict, "`graph`: the shape of each latent.", at_least=1)
    predictions: dict[str, PredictionConfig] = setting(dict, "`graph`: the predictions, by name.")
    factory: str | None = setting(None, "`module`: `package:function` that returns any PyTorch model.")
    pretrained: str | None = setting(
        None,
        "A Hugging Face name or folder, or `timm/NAME`, to [fine-tune](pretrained.md). It implies `kind: module`, "
        "and brings its tokenizer, or its image size, crop and statistics.",
        path=True,
    )
    args: dict[str, Any] = setting(
        dict,
        "`module`: the keywords of the factory, or of the library that loads `pretrained`. If a factory has "
        "`classes`, `context`, `vocabulary` or `pad_token`, those default to the data's.",
    )
    at: tuple[str, ...] = setting((), "`module`: the modules that get a latent. Unset: the repeated blocks.")
    weights: str | None = setting(
        None, "Start from these weights: a run folder, safetensors, or the paper's state dict.", path=True
    )
    partial_weights: bool = setting(False, "Load those of `weights` that fit, and list the rest.")
    lora: dict[str, Any] | None = setting(
        None,
        "`module`: freeze the model and train [LoRA adapters](pretrained.md#lora). It holds the keywords of PEFT's "
        "`LoraConfig`, as in `{r: 8, target_modules: all-linear}`.",
    )

    def check(self) -> None:
        """Normalise the spelling of `kind`, and refuse combinations of keys that make no sense."""
        if not is_import_path(self.kind):
            object.__setattr__(self, "kind", self.kind.strip().lower())  # the dataclass is frozen
        self._check_sizes()
        if self.partial_weights and not self.weights:
            raise InputError("model.partial_weights needs model.weights.")
        if self.lora is not None and self.kind != "module":
            raise InputError(f"model.lora is for model.pretrained or model.kind module, not {self.kind}.")
        if self.pretrained is not None:
            self._check_pretrained()

        if is_import_path(self.kind):  # the user's own builder may read any key
            return
        self._check_keys_fit_kind()
        self._check_errors_fit_kind()
        if self.kind == "temporal" and self.channels:
            raise InputError("model.kind temporal takes no model.channels.")

    def _check_sizes(self) -> None:
        layers = len(self.hidden) + len(self.channels) + len(self.nodes) + len(self.predictions)
        if layers > MAX_LAYERS:
            raise InputError(f"The model has more than {MAX_LAYERS} layers, the limit.")
        if self.kernel % 2 == 0:
            raise InputError(f"model.kernel must be odd, not {self.kernel}.")
        if self.channels and len(self.pool) not in (1, len(self.channels)):
            raise InputError("model.pool needs one factor, or one for each of model.channels.")

    def _check_pretrained(self) -> None:
        if not self.pretrained:
            raise InputError("model.pretrained is empty. Give a Hugging Face name or folder, or timm/NAME.")
        if self.kind != "module":
            raise InputError(f"model.pretrained is for model.kind module, not {self.kind}. Leave model.kind out.")
        if self.factory:
            raise InputError("model.pretrained and model.factory each make the model, so give only one of them.")
        if self.args.get("trust_remote_code"):
            raise InputError("model.pretrained runs no code that comes with a model. For that, use model.factory.")

    def _check_keys_fit_kind(self) -> None:
        """Refuse a key that this kind would ignore, and the lack of one that it needs."""
        if self.kind == "module" and not (self.factory or self.pretrained):
            raise InputError("model.kind module needs model.factory: package:function, or model.pretrained.")
        if self.kind != "module" and (self.factory or self.args or self.at):
            raise InputError(f"model.factory, model.args and model.at are for model.kind module, not {self.kind}.")
        if self.kind == "module" and self.priors:
            raise InputError("model.kind module takes no model.priors.")

        if self.kind != "graph" and (self.nodes or self.predictions):
            raise InputError(f"model.nodes and model.predictions are for model.kind graph, not {self.kind}.")
        if self.kind == "graph" and (self.hidden or self.channels or self.skips):
            raise InputError(
                "A graph takes model.nodes and model.predictions, not model.hidden, model.channels or model.skips."
            )

        if self.kind in ("readout", "unsupervised", "temporal") and not (self.hidden or self.channels):
            raise InputError(f"model.kind {self.kind} needs at least one latent in model.hidden.")
        pools = self.channels and self.kind in ("discriminative", "hybrid", "bidirectional")
        if self.pool_temperature and not pools:
            raise InputError(
                "model.pool_temperature is for the model.channels of a discriminative, hybrid or bidirectional "
                "network, since only predictions that go up pool. In a graph, put it in a prediction's args."
            )
        if self.kind != "bidirectional" and self.top_down_weight != 1:
            raise InputError(f"model.top_down_weight is for model.kind bidirectional, not {self.kind}.")

    def _check_errors_fit_kind(self) -> None:
        """Refuse an error or an activation for a node that this kind never predicts, and a clash of the two."""
        if self.kind in ("unsupervised", "generative", "temporal") and self.label_error not in (None, "squared"):
            raise InputError(
                f"model.label_error {self.label_error} makes no sense for {self.kind}, which never predicts a label."
            )
        if self.kind == "discriminative" and self.input_activation:
            raise InputError(
                "model.input_activation makes no sense for discriminative, which never predicts the input."
            )
        if self.kind == "discriminative" and self.input_error != "squared":
            raise InputError("model.input_error makes no sense for discriminative, which never predicts the input.")
        if self.input_error == "bernoulli" and self.input_activation not in (None, "identity", "sigmoid"):
            raise InputError(
                "model.input_error bernoulli applies a sigmoid, so it takes no other model.input_activation."
            )
