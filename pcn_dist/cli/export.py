"""A run's weights as one file, for other programs or for `model.weights`."""

import json
from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch

from pcn_dist.api.stored_run import StoredRun
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.errors import InputError
from pcn_dist.files import durable
from pcn_dist.network.paper import to_paper_state_dict


def export_weights(run: StoredRun, output: Path | None, form: str | None) -> Path:
    folder = run.folder
    is_pickle = form is None and output is not None and output.suffix.lower() in (".pt", ".pth")
    as_paper = form == "paper" or (is_pickle and not isinstance(run.experiment.network, HookedNetwork))
    output = output or folder.path / ("export.pt" if as_paper else "export.safetensors")
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(f"{output} is not a file name in a folder that exists.")
    if folder.owns(output):
        raise InputError(f"{output} is part of the run, and would be overwritten.")
    weights = to_paper_state_dict(run.experiment.network) if as_paper else run.experiment.network.state_dict()
    weights = {name: tensor.cpu().contiguous().clone() for name, tensor in weights.items()}
    with durable(output) as file:
        if (as_paper or is_pickle) and output.suffix.lower() != ".safetensors":
            torch.save(weights, file)
        else:
            origin = {"data": asdict(run.experiment.description), "config": run.experiment.config.as_dict()}
            file.write(safetensors.torch.save(weights, {key: json.dumps(value) for key, value in origin.items()}))
    return output
