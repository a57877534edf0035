"""Trains with `PredictiveCodingSchedule` on each rank, and saves what every case gave into the given folder."""

import contextlib
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed import distributed_c10d, pipelining
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from pcn_dist import InputError, PredictiveCodingSchedule
from tests.loss.support import Block, batch

MICRO_BATCHES = 6
FIXED = {"beta": 0.2, "reach": 0}


class Case(NamedTuple):
    keywords: dict
    schedule: str = "Schedule1F1B"
    model: str = "plain"
    beside: str = ""  # what the second axis of ranks does


CASES = {
    **{
        f"{schedule}, {nudging}, {name}": Case({"nudging": nudging, **keywords}, schedule)
        for schedule in ("ScheduleGPipe", "Schedule1F1B", "ScheduleInterleaved1F1B")
        for nudging in ("positive", "negative")
        for name, keywords in (("reach", {"reach": 0.1}), ("fixed", FIXED))
    },
    "centred": Case({}),
    "one step": Case({"steps": 1}),
    "two steps": Case({"steps": 2}),
    "five steps": Case({"steps": 5, "reach": 0.3}),
    "named": Case({"at": ["1", "2.inner"], "precisions": {"1": 3.0}}),
    "looped": Case({}, "ScheduleLoopedBFS"),
    **{kind: Case({}, model=kind) for kind in ("dropout", "batch norm", "checkpoint", "reentrant", "frozen")},
    "held gates": Case({"hold_gates": True, "reach": 1.0}, model="relu"),
    "eval mode": Case({}, model="eval mode"),
    "cut before an activation": Case({}, model="activations"),
    "own loss weights and precisions": Case({}, model="extras"),
    "autocast": Case({}, model="autocast"),
}
CASES_WITH_REPLICAS = {
    "ddp": Case({}, beside="ddp"),
    "fsdp": Case({}, beside="fsdp"),
    "fsdp, reentrant": Case(FIXED, "ScheduleGPipe", "reentrant", "fsdp"),
}


class OwnDropout(nn.Module):
    """Its masks come from a generator of its own, and so do not depend on the layers that share its rank."""

    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(int(torch.randint(1000, ())))

    def forward(self, x):
        return x * (torch.rand(x.shape, generator=self.generator) > 0.3)


class Checkpointed(Block):
    reentrant = False

    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=self.reentrant)


def new_model(kind):
    torch.manual_seed(0)
    blocks = [Checkpointed() if kind in ("checkpoint", "reentrant") else Block() for _ in range(5)]
    for block in blocks:
        block.reentrant = kind == "reentrant"
        block.drop = {"dropout": OwnDropout(), "batch norm": nn.BatchNorm1d(8), "relu": nn.ReLU()}.get(kind, block.drop)
    if kind == "dropout":
        blocks[0].drop = nn.Dropout(0.3)  # the first stage alone draws from torch's generator
    model = nn.Sequential(nn.Linear(4, 6), *blocks, nn.Linear(6, 3))
    if kind == "activations":
        model = nn.Sequential(model[0], nn.Tanh(), nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6), nn.Tanh(), model[6])
    model[:3].requires_grad_(kind != "frozen")
    return model if kind == "autocast" else model.double()


class Extras:
    """A temperature that the loss reads beside the head's weights, and a precision, which all learn."""

    def __init__(self, case, model):
        self.temperature, self.precision = (
            torch.tensor(2.0, dtype=torch.float64, requires_grad=True) for _ in range(2)
        )
        self.head, self.is_on = model[-1], case.model == "extras"
        self.keywords = case.keywords | ({"precisions": {"1": self.precision}} if self.is_on else {})

    def loss(self, scores, y):
        if not self.is_on:
            return F.cross_entropy(scores, y)
        return F.cross_entropy(scores / self.temperature, y) + self.head.weight.square().sum()

    def gradients(self):
        both = {"temperature": self.temperature.grad, "precision": self.precision.grad}
        return {name: gradient for name, gradient in both.items() if gradient is not None}


def data(case, step, replica=0):
    return batch(10 * step + replica, 4 * MICRO_BATCHES, torch.float32 if case.model == "autocast" else torch.float64)


def precision_of(case):
    return torch.autocast("cpu", torch.bfloat16) if case.model == "autocast" else contextlib.nullcontext()


def new_schedule(case, model, mesh, extras):
    """The stages are uneven, and the last of six has no latent."""
    group = mesh["stages"].get_group()
    count = group.size() * (1 if case.schedule in ("ScheduleGPipe", "Schedule1F1B") else 2)
    cuts = {2: [0, 2, 7], 3: [0, 1, 5, 7], 4: [0, 2, 3, 5, 7], 6: [0, 1, 2, 4, 5, 6, 7]}[count]
    stages = []
    for number in range(group.rank(), count, group.size()):
        part = model[cuts[number] : cuts[number + 1]]
        part.train(case.model != "eval mode" or number > 0)
        if case.beside == "ddp":
            part = nn.parallel.DistributedDataParallel(part, process_group=mesh["replicas"].get_group())
        for module in [*part, part] if case.beside == "fsdp" else ():
            fully_shard(module, mesh=mesh["replicas"])
        stages.append(pipelining.PipelineStage(part, number, count, torch.device("cpu"), group=group))
    stage = stages if len(stages) > 1 else stages[0]
    plain = getattr(pipelining, case.schedule)(stage, MICRO_BATCHES, extras.loss)
    return PredictiveCodingSchedule(plain, stage, **extras.keywords), stages


class Traffic(TorchDispatchMode):
    """Counts the values that go to each rank, and the calls of any other collective."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = str(operator)
        if name.startswith("c10d.send"):
            self.counts[args[2]] += sum(tensor.numel() for tensor in args[0])
        elif "c10d" in name and "recv" not in name:
            self.counts[name] += 1
        return operator(*args, **(kwargs or {}))


def train(case, mesh):
    model = new_model(case.model)
    extras = Extras(case, model)
    schedule, stages = new_schedule(case, model, mesh, extras)
    own = {weight for stage in stages for weight in stage.submod.parameters()}
    optimizer = torch.optim.SGD([{"params": list(own)}], 0.1)
    result = {}
    for step in range(2):
        optimizer.zero_grad()
        x, y = data(case, step, mesh["replicas"].get_local_rank())
        result["losses"] = []
        with precision_of(case), Traffic() if step and not case.beside else contextlib.nullcontext() as traffic:
            inputs = [x] if stages[0].is_first else []
            result["outputs"] = schedule.step(
                *inputs, target=y if stages[-1].is_last else None, losses=result["losses"]
            )
        optimizer.step()
    gradients = {name: w.grad for name, w in model.named_parameters() if w in own and w.grad is not None}
    return result | {
        "gradients": {name: g.full_tensor() if case.beside == "fsdp" else g for name, g in gradients.items()},
        "extras": extras.gradients(),
        "buffers": {name: buffer for stage in stages for name, buffer in stage.submod.named_buffers()},
        "metrics": schedule.metrics,
        "state": schedule.state_dict(),
        "traffic": traffic and dict(traffic.counts),
    }


def refusal(case, mesh):
    try:
        new_schedule(case, model := new_model("plain"), mesh, Extras(case, model))
    except InputError as error:
        return str(error)


def latents_by_default(mesh):
    """Of stages that are no `Sequential`: a bare block, and a model that has lost all its blocks but one."""
    rank = dist.get_rank()
    parts = [Block(), nn.ModuleDict({"blocks": nn.ModuleList([Block()]), "head": nn.Linear(6, 3)}), nn.Linear(3, 3)]
    stage = pipelining.PipelineStage(parts[rank], rank, dist.get_world_size(), torch.device("cpu"))
    return repr(PredictiveCodingSchedule(pipelining.ScheduleGPipe(stage, 4, F.cross_entropy), stage))


def main(folder):
    if not distributed_c10d.is_initialized():
        dist.init_process_group("gloo")
    size = dist.get_world_size()
    mesh = init_device_mesh("cpu", (2, 2) if size == 4 else (1, size), mesh_dim_names=("replicas", "stages"))
    results = {name: train(case, mesh) for name, case in (CASES_WITH_REPLICAS if size == 4 else CASES).items()}
    if size < 4:
        results["zero bubble"] = refusal(Case({}, "ScheduleInterleavedZeroBubble"), mesh)
        results["descent"] = refusal(Case({"method": "error"}), mesh)
        results["misspelt"] = refusal(Case({"at": "blocks.*"}), mesh)
        results["default"] = latents_by_default(mesh)
    torch.save(results, Path(folder, f"{dist.get_rank()}.pt"))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
