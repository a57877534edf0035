"""`model.lora`: trains small *adapters* that PEFT puts into a model, whose own weights, the *base*, stay frozen.

The base is in no checkpoint. A run loads it anew each time it is opened, and checks it against a checksum.
"""

import hashlib
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError, suggest
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import PRODUCT_DTYPES, Precision
from pcn_dist.runs.lazy_tensors import bytes_of
from pcn_dist.training.pretrained import heads
from pcn_dist.training.pretrained.kernels import always_autocast
from pcn_dist.training.pretrained.source import is_transformers_model, library

_ATTRIBUTE = "pcn_dist_lora"  # of an adapted model, which holds its `Adapted`


@dataclass
class Adapted:
    """What is known of a model that `model.lora` has adapted.

    Attributes:
        peft_model: PEFT's wrapper around it, which writes and merges the adapters.
        base_names: The names of the base's weights in its state dict.
        checksum: Of the base as it was loaded. It is empty if that has no values.
    """

    peft_model: Any
    base_names: frozenset[str]
    checksum: str


def add_adapters(model: nn.Module, keywords: dict[str, Any], data: Description) -> None:
    """Freeze the model and give it adapters, in place, so that its modules keep their names.

    A classifier's head is trained whole. `keywords` are those of PEFT's `LoraConfig`.
    """
    peft = library("peft")
    if isinstance(model, peft.PeftModel):
        raise InputError("The factory's model has PEFT's adapters already, so leave model.lora out.")
    _check_keywords(keywords, peft.LoraConfig)
    head = [] if data.targets == "tokens" else heads.modules_of_head(model)
    checksum = _checksum(model, without=head)
    try:
        config = peft.LoraConfig(**({"task_type": _task_type(model, data)} | keywords))
        config.modules_to_save = [*(config.modules_to_save or ()), *head] or None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fan_in_fan_out is set to False")  # PEFT sets it for GPT-2's layers
            peft_model = peft.get_peft_model(model, config)
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        raise InputError(f"PEFT refuses model.lora {keywords}: {' '.join(str(error).split())}") from error

    weights = dict(model.named_parameters(remove_duplicate=False))
    base_names = frozenset(name for name, weight in weights.items() if not weight.requires_grad)
    setattr(model, _ATTRIBUTE, Adapted(peft_model, base_names, checksum))
    _compute_as_if_in_fp32(model)


def adapted_in(network: Network) -> Adapted | None:
    """Return what is known of the adapters of a network's model, if `model.lora` made them."""
    return getattr(getattr(network, "model", None), _ATTRIBUTE, None)


def base_weights(network: Network) -> dict[str, Tensor]:
    """Return the frozen weights of a network with adapters, by their names in its model. Any other has none."""
    lora = adapted_in(network)
    if lora is None:
        return {}
    weights = network.get_submodule("model").named_parameters()
    return {name: weight.detach() for name, weight in weights if name in lora.base_names}


def peft_model_of(model: nn.Module | None) -> Any:
    """Return PEFT's wrapper of a model that has adapters, from `model.lora` or a factory, and otherwise None."""
    peft = sys.modules.get("peft")  # if it has not been imported, it has made nothing
    if peft is not None and isinstance(model, peft.PeftModel):
        return model
    lora = getattr(model, _ATTRIBUTE, None)
    return None if lora is None else lora.peft_model


def merged(model: nn.Module) -> nn.Module:
    """Add a model's adapters to its base, in fp32 and in place, and return that ordinary model."""
    peft_model = peft_model_of(model)
    if not hasattr(peft_model.base_model, "merge_and_unload"):
        raise InputError(f"PEFT cannot merge adapters of the kind {peft_model.active_peft_config.peft_type.value}.")
    peft_model.float()
    _untie_adapted_weights(peft_model.get_base_model())
    base = peft_model.merge_and_unload()
    vars(base).pop(_ATTRIBUTE, None)
    return base


def leave_base_out(network: Network) -> None:
    """Make the state dict of a network with adapters leave out the base, and so every checkpoint."""
    lora = adapted_in(network)
    if lora is not None:
        network.register_state_dict_post_hook(partial(_drop_from_state, lora.base_names))
        network.register_load_state_dict_post_hook(partial(_excuse_missing, lora.base_names))


def widen_base(network: Network, precision: Precision) -> None:
    """Convert a base of 16 bits to fp32, unless the products have that very type."""
    if adapted_in(network) is None:
        return
    for weight in network.parameters():
        if _has_16_bits(weight) and weight.dtype != PRODUCT_DTYPES[precision]:
            weight.data = weight.data.float()
    if not any(map(_has_16_bits, network.parameters())):
        always_autocast(network.get_submodule("model"), None)


def _untie_adapted_weights(model: nn.Module) -> None:
    """Give each adapted layer a weight of its own, or merging into a head would change the embedding too."""
    uses = Counter(weight for _, weight in model.named_parameters(remove_duplicate=False))
    for module in model.modules():
        layer: Any = getattr(module, "base_layer", None)
        if hasattr(layer, "weight") and uses[layer.weight] > 1:
            layer.weight = nn.Parameter(layer.weight.detach().clone(), requires_grad=False)
            if is_transformers_model(model):
                heads.state_untied(model.config)


def _check_keywords(keywords: dict[str, Any], config_class: Any) -> None:
    known = [field.name for field in fields(config_class) if field.init]
    for key in keywords:
        if key not in known:
            raise InputError(f"Unknown key model.lora.{key}. {suggest(key, known)}")
    if keywords.get("inference_mode"):
        raise InputError("model.lora.inference_mode would freeze the adapters too.")
    if keywords.get("alora_invocation_tokens"):
        raise InputError("model.lora.alora_invocation_tokens needs PEFT's own forward pass. Use model.factory.")


def _task_type(model: nn.Module, data: Description) -> str | None:
    """Return PEFT's name for the task. It has none for images, or for a model that is not transformers'."""
    if not is_transformers_model(model) or not data.token_names:
        return None
    return "CAUSAL_LM" if data.targets == "tokens" else "SEQ_CLS"


def _checksum(model: nn.Module, without: list[str]) -> str:
    """Return the SHA-256 of the weights outside some modules."""
    digest = hashlib.sha256()
    left_out = tuple(f"{name}." for name in without)
    for name, weight in sorted(model.named_parameters()):
        if weight.is_meta:
            return ""
        if not name.startswith(left_out):
            # Through a copy, after which `learning.sync: fsdp` drops the weight from memory.
            values = torch.empty(weight.shape, dtype=weight.dtype).copy_(weight.detach())
            digest.update(bytes_of(values).numpy().data)
    return digest.hexdigest()


def _compute_as_if_in_fp32(model: nn.Module) -> None:
    """Leave only the frozen matrices in 16 bits, which autocast would narrow anyway.

    The activations between blocks then stay in fp32, where the latents' small errors survive rounding.
    """
    for weight in model.parameters():
        is_matrix = weight.dim() > 1 and len(weight) > 1
        if _has_16_bits(weight) and (weight.requires_grad or not is_matrix):
            weight.data = weight.data.float()
    for module in model.modules():
        if isinstance(module, nn.Embedding) and _has_16_bits(module.weight):
            module.register_forward_hook(_widen_output)
        for name, buffer in list(module.named_buffers(recurse=False)):
            if _has_16_bits(buffer):
                setattr(module, name, buffer.float())
    narrow = next(filter(_has_16_bits, model.parameters()), None)
    if narrow is not None:
        always_autocast(model, narrow.dtype)


def _has_16_bits(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.bfloat16, torch.float16)


def _widen_output(module: nn.Module, inputs: Any, output: Tensor) -> Tensor:
    return output.float()


def _drop_from_state(names: frozenset[str], module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in names:
        state.pop(prefix + name, None)


def _excuse_missing(names: frozenset[str], module: nn.Module, misfits: Any) -> None:
    misfits.missing_keys[:] = [key for key in misfits.missing_keys if key.removeprefix("model.") not in names]
