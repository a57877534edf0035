"""Predictive coding under FSDP2, which gives each rank a part of every weight. A small GPT learns to count.

accelerate launch --config_file launch/cpu.yaml --num_processes 2 examples/loss/with_fsdp2.py
"""

from functools import partial

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

import pcn_dist
from pcn_dist.zoo import GPT


def next_token_loss(tokens):
    return F.cross_entropy(model(tokens[:, :-1]).float().mT, tokens[:, 1:])


device = "cuda" if torch.cuda.is_available() else "cpu"
dist.init_process_group("nccl" if device == "cuda" else "gloo")
mesh = dist.init_device_mesh(device, (dist.get_world_size(),))  # it also picks this rank's GPU
torch.manual_seed(0)  # every rank must cut its part from the same weights
model = GPT(50, blocks=2, width=32).to(device)
# The policy takes the place of autocast, under which each rank would keep a 16-bit copy of the whole model.
in_bf16 = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
for module in (*model.blocks, model):  # the blocks that have latents, and then the root
    fully_shard(module, mesh=mesh, mp_policy=in_bf16)
optimizer = torch.optim.AdamW(model.parameters(), 0.01)
criterion = pcn_dist.PredictiveCodingLoss(model)

rows = ((torch.randperm(400)[:, None] + torch.arange(9)) % 50).to(device)  # each row counts up from another start
evaluate = torch.no_grad()(partial(next_token_loss, rows[:50]))
before = evaluate()
for batch in rows.split(20):
    tokens = batch[dist.get_rank() :: dist.get_world_size()]  # every rank must take part in every batch
    criterion(partial(next_token_loss, tokens)).backward()
    optimizer.step()
    optimizer.zero_grad()
print(f"rank {dist.get_rank()}: the loss went from {before:.6f} to {evaluate():.6f}")
dist.destroy_process_group()
