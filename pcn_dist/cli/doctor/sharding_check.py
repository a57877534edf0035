"""Checks what `learning.sync: fsdp` needs: FSDP2's gathers and sums, and a checkpoint that every rank writes to."""

import copy
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from pcn_dist.cli.doctor.findings import Finding
from pcn_dist.distributed.collectives import summary_of
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.distributed.mesh import copies_by_node, mesh_of
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.errors import InputError, RankLost, RunError
from pcn_dist.inference.config import LearningConfig
from pcn_dist.module.fsdp.twins import move_weights_to_meta

_CHECK = "fsdp"
_WIDTH = 37  # so that the shards are uneven
_TOLERANCE = 1e-4


def check_sharding(ranks: Ranks, run_dir: Path) -> Finding:
    """Shard a small model, and compare its gradients and its checkpoint with the whole model's. Every rank calls it."""
    from pcn_dist.module.fsdp.sharding import Sharding  # slow to import

    whole, inputs = _model_and_inputs(ranks)
    model = copy.deepcopy(whole)
    move_weights_to_meta(model)
    copies = copies_by_node(ranks.from_all(ranks.node))  # for each whole copy of the model, the ranks that share it
    linear_layers = ["0", "2"]  # by their names in the `nn.Sequential`. FSDP2 gathers each on its own.
    with without_tf32(), ranks.reporting_lost_ranks():
        sharding = Sharding(model, linear_layers, mesh_of(ranks, copies), ranks.device, LearningConfig())
        for name, weight in whole.named_parameters():
            sharding.fill(sharding.weights[name], weight)
        with sharding.summing_gradients(None, has_samples=True):
            model(inputs[ranks.rank]).square().sum().backward()
        whole(inputs).square().sum().backward()
        summed: list[Any] = [weight.grad for weight in sharding.weights.values()]
        pairs = zip([gradient.full_tensor() for gradient in summed], whole.parameters(), strict=True)
    error = max(float((gradient - weight.grad).norm() / gradient.norm()) for gradient, weight in pairs)

    problem = _try_checkpoint(ranks, run_dir, dict(sharding.weights), whole)
    if not error < _TOLERANCE:
        problem = f"FSDP2's gradients are off by {error:.1g}. Use learning.sync=allreduce, or another torch."
    if problem is not None:
        return Finding(_CHECK, passed=False, text=problem)
    seen = f"gradients and a checkpoint are right, in shards over {len(copies[0])} ranks"
    return Finding(_CHECK, passed=True, text=seen)


def _model_and_inputs(ranks: Ranks) -> tuple[nn.Module, Tensor]:
    """Return a model and a batch for each rank, which are the same on all."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, _WIDTH))
        inputs = torch.randn(ranks.size, 3, _WIDTH)
    return model.to(ranks.device), inputs.to(ranks.device)


def _try_checkpoint(ranks: Ranks, run_dir: Path, weights: dict[str, Tensor], whole: nn.Module) -> str | None:
    """Write the shards near `run_dir`, read all of them on each rank, and return the problem if there is one."""
    from pcn_dist.runs.shard_files import first_damaged_file, open_shards, write_shards  # slow to import

    run_dir = run_dir.absolute()
    parent = next(path for path in (run_dir, *run_dir.parents) if os.path.lexists(path))  # the doctor creates none
    folder = parent / ranks.from_main(lambda: f".doctor-{secrets.token_hex(4)}")
    group: Any = dist.new_group(backend="gloo", timeout=ranks.timeout)
    advice = "Under learning.sync fsdp, run.dir must be on a file system that every node can write to."
    problem = None
    try:
        checksums = write_shards(folder, {name: weight.detach().to("cpu") for name, weight in weights.items()}, group)
        if first_damaged_file(folder, checksums) is not None:
            problem = f"This node does not see what the others write in {parent}. {advice}"
        else:
            stored = open_shards(folder)
            if not all(torch.equal(stored[name], weight.cpu()) for name, weight in whole.state_dict().items()):
                problem = "A sharded checkpoint reads back wrong. Use learning.sync=allreduce, or another torch."
    except RankLost:
        raise
    except (InputError, RunError, OSError) as error:
        problem = f"{summary_of(error)} {advice}"
    ranks.from_all(None)  # every rank has read it
    shutil.rmtree(folder, ignore_errors=True)
    return problem
