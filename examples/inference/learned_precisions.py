"""Learns a precision for each block of a transformer, so that all blocks take an equal share of the energy."""

import torch
import torch.nn.functional as F

import pcn_dist
from pcn_dist.zoo import GPT

torch.manual_seed(0)
model = GPT(50, blocks=3, width=32)
optimizer = torch.optim.AdamW(model.parameters(), 0.01)
tokens = (torch.arange(16)[:, None] * 3 + torch.arange(9)) % 50  # each row counts up from another start


def closure():
    return F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:])


precisions = {f"blocks.{number}": torch.ones(()) for number in range(3)}  # the loss reads them anew at each call
criterion = pcn_dist.PredictiveCodingLoss(model, precisions=precisions)
for _ in range(30):
    criterion(closure).backward()
    optimizer.step()
    optimizer.zero_grad()
    # A latent's energy falls as its precision rises, so one with more than its share is made stiffer.
    energies = torch.stack([criterion.metrics[f"energy/{name}"] for name in precisions])
    for precision, energy in zip(precisions.values(), energies, strict=True):
        precision *= (energy / energies.log().mean().exp()).sqrt()

print(criterion.inspect(closure))
print("precisions", *(f"{precision:.2f}" for precision in precisions.values()))
print(f"loss {closure():.3f}")
