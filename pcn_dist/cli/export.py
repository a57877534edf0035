"""`pcn-dist export`: writes a run's weights as a file or a folder, for other programs or for a new run."""

import json
from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch

from pcn_dist.api.stored_run import StoredRun
from pcn_dist.cli.export_folder import export_folder, has_folder_form
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.errors import InputError
from pcn_dist.files import durable, library_writing
from pcn_dist.network.paper import to_paper_state_dict
from pcn_dist.training.pretrained.lora import merged, peft_model_of

_FILE_SUFFIXES = (".safetensors", ".pt", ".pth", ".bin", ".ckpt")


def export_weights(run: StoredRun, output: Path | None, file_format: str | None, *, merge: bool = False) -> Path:
    """Write the run's weights, and return the file or folder.

    Args:
        run: The run to export.
        output: The file to write. By default it lies in the run's folder. For a model of transformers, timm or
            PEFT, a path with no suffix is a folder to write, unless `file_format` is given. A run of `model.lora` is
            written as a folder by default.
        file_format: "safetensors" keeps the network's own names. "paper" uses those of Stenlund's introduction to
            predictive coding, as `network.paper` describes. With None, a .pt or .pth is written by `torch.save`: as
            "paper", unless the network wraps an ordinary `nn.Module`.
        merge: Whether to write a whole model with the adapters added to it, and not those alone. It changes the run's.
    """
    experiment = run.experiment
    network = experiment.network
    model = getattr(network, "model", None)
    if merge and peft_model_of(model) is None:
        raise InputError(f"--merge adds adapters to their base, but the run in {run.folder.path} has none.")
    if merge:
        model = merged(network.get_submodule("model"))

    if file_format is None and has_folder_form(model):
        if output is None and experiment.config.model.lora is not None:
            output = run.folder.path / ("merged" if merge else "adapter")
        if output is not None and _means_folder(run, output):
            export_folder(run, model, output)
            return output

    suffix = output.suffix.lower() if output else ""
    suffix_asks_for_torch = file_format is None and suffix in (".pt", ".pth")
    as_paper = file_format == "paper" or (suffix_asks_for_torch and not adapter_for(network).wraps_model)
    uses_torch_save = (as_paper or suffix_asks_for_torch) and suffix != ".safetensors"

    if output is None:
        output = run.folder.path / ("export.pt" if as_paper else "export.safetensors")
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(
            f"{output} is not a file name in a folder that exists. Only a model of transformers, timm or PEFT is "
            "exported as a folder."
        )
    if run.folder.owns(output):
        raise InputError(f"{output} is part of the run, and would be overwritten.")

    exported = model if merge and model is not None else network
    state_dict = to_paper_state_dict(network) if as_paper else exported.state_dict()
    # The clones share no memory, as tied weights would. safetensors refuses those that do.
    weights = {name: tensor.cpu().contiguous().clone() for name, tensor in state_dict.items()}
    with durable(output) as file, library_writing():
        if uses_torch_save:
            torch.save(weights, file)
        else:
            metadata = {
                "data": json.dumps(asdict(experiment.description)),
                "config": json.dumps(experiment.config.as_dict()),
            }
            file.write(safetensors.torch.save(weights, metadata))
    return output


def _means_folder(run: StoredRun, output: Path) -> bool:
    if output.is_dir() or not output.suffix:
        return True
    # A folder's name may have a dot, as llama-3.2 does. For a factory's model, such a path has always been a file.
    return run.experiment.config.model.pretrained is not None and output.suffix.lower() not in _FILE_SUFFIXES
