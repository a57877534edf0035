"""Trains a transformer whose latents move by a solver of one's own: gradient descent with steps that shrink."""

import torch
import torch.nn.functional as F

import pcn_dist
from pcn_dist.zoo import GPT


class Shrinking(pcn_dist.Solver):
    def direction(self, pull, memory, step):  # the pull is minus the energy's gradient, and steps count from 1
        return pull / step**0.5, ()


torch.manual_seed(0)
model = GPT(50, blocks=3, width=32)
optimizer = torch.optim.AdamW(model.parameters(), 0.01)
tokens = (torch.arange(16)[:, None] * 3 + torch.arange(9)) % 50  # each row counts up from another start


def closure():
    return F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:])


criterion = pcn_dist.PredictiveCodingLoss(model, method="error", optimizer=Shrinking, rate=0.8, steps=4)
for _ in range(30):
    criterion(closure).backward()
    optimizer.step()
    optimizer.zero_grad()

print(criterion.inspect(closure))
print(f"loss {closure():.3f}")
