"""Predictive coding in a plain Accelerate loop. A small GPT learns to count.

accelerate launch --config_file launch/cpu.yaml --num_processes 2 examples/loss/with_accelerate.py
"""

from functools import partial

import torch
import torch.nn.functional as F
from accelerate import Accelerator
from torch.utils.data import DataLoader

import pcn_dist
from pcn_dist.zoo import GPT


def next_token_loss(tokens):
    return F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:])


accelerator = Accelerator(cpu=not torch.cuda.is_available())  # without cpu=True, CPU ranks would each train alone
rows = (torch.arange(400)[:, None] + torch.arange(9)) % 50  # each row counts up from another start
model = GPT(50, blocks=2, width=32)
optimizer = torch.optim.AdamW(model.parameters(), 0.01)
model, optimizer, loader = accelerator.prepare(model, optimizer, DataLoader(rows, batch_size=10, shuffle=True))
criterion = pcn_dist.PredictiveCodingLoss(model)

evaluate = torch.no_grad()(partial(next_token_loss, rows[:50].to(accelerator.device)))
before = evaluate()
for tokens in loader:  # this rank's share of each batch
    loss = criterion(partial(next_token_loss, tokens))  # settles the latents
    accelerator.backward(loss)  # leaves the local gradient in .grad, averaged over the ranks
    optimizer.step()
    optimizer.zero_grad()
print(f"rank {accelerator.process_index}: the loss went from {before:.6f} to {evaluate():.6f}")
accelerator.end_training()
