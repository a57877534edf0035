"""Predictive coding with the layers spread over the ranks, each of which talks only to its neighbours.

A small GPT learns to count.

accelerate launch --config_file launch/cpu.yaml --num_processes 2 examples/loss/with_pipeline.py
"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.pipelining import PipelineStage, Schedule1F1B

import pcn_dist
from pcn_dist.zoo import Block, Embedding

dist.init_process_group("nccl" if torch.cuda.is_available() else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", rank % torch.cuda.device_count())
    torch.cuda.set_device(device)

torch.manual_seed(rank)
layers = [Block(32, heads=4, dropout=0.0) for _ in range(2)]  # no rank builds the whole model
if rank == 0:
    layers.insert(0, Embedding(50, context=8, width=32))
if rank == ranks - 1:
    layers += [nn.LayerNorm(32), nn.Linear(32, 50)]
part = nn.Sequential(*layers).to(device)
optimizer = torch.optim.AdamW(part.parameters(), 0.01)

stage = PipelineStage(part, rank, ranks, device)
plain = Schedule1F1B(stage, 4 * ranks, lambda logits, tokens: F.cross_entropy(logits.mT, tokens))
schedule = pcn_dist.PredictiveCodingSchedule(plain, stage, steps=2, beta=0.1, reach=0)

torch.manual_seed(0)  # the first rank's inputs and the last one's targets must be of the same rows
rows = ((torch.randperm(160 * ranks)[:, None] + torch.arange(9)) % 50).to(device)  # each counts up from another start
for batch in rows.split(8 * ranks):
    inputs = [batch[:, :-1]] if stage.is_first else []
    losses = []
    schedule.step(*inputs, target=batch[:, 1:] if stage.is_last else None, losses=losses)
    optimizer.step()
    optimizer.zero_grad()
    if stage.is_last:
        print(f"residual {schedule.metrics['residual']:.3f}, loss {torch.stack(losses).mean():.3f}")
dist.destroy_process_group()
