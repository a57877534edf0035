"""Trains a transformer under an energy that is steeper than the square, so that no latent takes a large error."""

import torch
import torch.nn.functional as F

import pcn_dist
from pcn_dist.zoo import GPT


class Cosh:
    """It is the square for errors well below the width, and grows exponentially beyond."""

    width = 0.01

    def __call__(self, error):
        return self.width**2 * ((error / self.width).cosh() - 1)

    def error_for(self, slope):  # the inverse of the derivative, which inversion needs
        return self.width * (slope / self.width).asinh()


torch.manual_seed(0)
model = GPT(50, blocks=3, width=32)
optimizer = torch.optim.AdamW(model.parameters(), 0.01)
tokens = (torch.arange(16)[:, None] * 3 + torch.arange(9)) % 50  # each row counts up from another start


def closure():
    return F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:])


criterion = pcn_dist.PredictiveCodingLoss(model, energy=Cosh())
for _ in range(30):
    criterion(closure).backward()
    optimizer.step()
    optimizer.zero_grad()

print(criterion.inspect(closure))
print(f"loss {closure():.3f}")
