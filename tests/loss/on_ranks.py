"""Trains with the loss under DDP and FSDP2, on each of two ranks. Rank 0 saves the weights of every case.

Its arguments are the file to save to, and `cpu` or `cuda`.
"""

import contextlib
import itertools
import os
import sys

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from pcn_dist import InputError, PredictiveCodingLoss
from tests.loss.support import METHODS, Net, batch, closure_of

WRAPPERS = ["ddp", "ddp, unused", "ddp, given the inner model", "fsdp", "fsdp, kept gathered", "fsdp, one unit"]
CHECKPOINTS = [None, (False, 2), (True, 2)]
# A wrapper, a method, a kind of checkpoint, and how many calls are accumulated.
CASES = [
    *itertools.product(["ddp", "fsdp"], ["inversion"], [None], [1]),
    *itertools.product(["ddp", "fsdp"], METHODS, CHECKPOINTS, [2]),
    *itertools.product(["ddp, given the inner model", "fsdp, kept gathered"], ["inversion"], CHECKPOINTS, [2]),
    *itertools.product(["fsdp, one unit"], ["inversion"], [None], [1, 2]),  # the first block can then be skipped
    *itertools.product(["ddp, unused"], METHODS, CHECKPOINTS[:2], [2]),  # DDP itself refuses the reentrant kind
]
STEPS = 2


def new_model(wrapper, checkpoints):
    torch.manual_seed(0)
    model = Net(checkpoints=checkpoints).double()
    if wrapper == "ddp, unused":
        model.spare = torch.nn.Linear(2, 2).double()
    return model


def new_criterion(model, method):
    return PredictiveCodingLoss(model, method=method, steps=4 if method == "state" else 3, reach=0.1)


def shard(step, call, rank):
    return batch(100 * step + 10 * call + rank, samples=3 + rank)


def wrapped(model, wrapper, device):
    if wrapper.startswith("ddp"):
        return DistributedDataParallel(model, find_unused_parameters="unused" in wrapper, gradient_as_bucket_view=True)
    mesh = init_device_mesh(device, (2,))
    for module in [model] if "one unit" in wrapper else [*model.blocks, model]:
        fully_shard(module, mesh=mesh, reshard_after_forward="kept" not in wrapper)
    return model


def train(device, wrapper, method, checkpoints, calls):
    inner = new_model(wrapper, checkpoints).to(device)
    model = wrapped(inner, wrapper, device)
    criterion = new_criterion(inner if "inner" in wrapper else model, method)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    for step in range(STEPS):
        for call in range(calls):
            syncs = call == calls - 1
            if wrapper.startswith("fsdp"):
                model.set_requires_gradient_sync(syncs)
            with contextlib.nullcontext() if syncs or wrapper.startswith("fsdp") else model.no_sync():
                x, y = shard(step, call, dist.get_rank())
                (criterion(closure_of(model, x.to(device), y.to(device))) / calls).backward()
        optimizer.step()
        optimizer.zero_grad()
    return {name: w.full_tensor() if hasattr(w, "full_tensor") else w for name, w in inner.state_dict().items()}


def static_graph_message(device):
    inner = new_model("ddp", None).to(device)
    model = DistributedDataParallel(inner, static_graph=True)
    try:
        PredictiveCodingLoss(inner)(closure_of(model, *(part.to(device) for part in batch())))
    except InputError as error:
        return str(error)


def batch_norm_gradients(device, wraps):
    """DDP sends the buffers in every pass that follows a synced one. Both ranks take the same batches."""
    inner = new_model("ddp", None)
    inner.stem = torch.nn.Sequential(inner.stem, torch.nn.BatchNorm1d(6)).double()
    model = DistributedDataParallel(inner.to(device)) if wraps else inner.to(device)
    criterion = new_criterion(model, "inversion")
    for call in range(3):
        with model.no_sync() if wraps and call == 0 else contextlib.nullcontext():
            criterion(closure_of(model, *(part.to(device) for part in batch(call)))).backward()
    return [weight.grad for weight in inner.parameters()]


def weights_under_join(device):
    """Rank 1 has one batch more than rank 0."""
    inner = new_model("ddp", None).to(device)
    inner.register_buffer("sent_before_each_pass", torch.ones(1, device=device))
    model = DistributedDataParallel(inner)
    criterion = new_criterion(model, "inversion")
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with model.join():
        for step in range(STEPS + dist.get_rank()):
            criterion(closure_of(model, *(part.to(device) for part in shard(step, 0, dist.get_rank())))).backward()
            optimizer.step()
            optimizer.zero_grad()
    return dict(inner.named_parameters())


if __name__ == "__main__":
    path, device = sys.argv[1:]
    if device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if device == "cuda" else "gloo")
    results = {str(case): train(device, *case) for case in CASES} | {"static graph": static_graph_message(device)}
    results["batch norm"] = [batch_norm_gradients(device, wraps) for wraps in (True, False)]
    results["join"] = weights_under_join(device)
    if dist.get_rank() == 0:
        torch.save(results, path)
    dist.destroy_process_group()
