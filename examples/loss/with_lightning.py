"""Predictive coding in Lightning, which starts two CPU ranks itself. A small GPT learns to count.

python examples/loss/with_lightning.py
"""

import lightning
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

import pcn_dist
from pcn_dist.zoo import GPT


class Counter(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = GPT(50, blocks=2, width=32)
        self.criterion = pcn_dist.PredictiveCodingLoss(self.model)

    def next_token_loss(self, tokens):
        return F.cross_entropy(self.model(tokens[:, :-1]).mT, tokens[:, 1:])

    def training_step(self, tokens):
        return self.criterion(lambda: self.next_token_loss(tokens))  # Lightning calls backward() on it

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.01)


rows = (torch.arange(400)[:, None] + torch.arange(9)) % 50  # each row counts up from another start
counter = Counter()
before = counter.next_token_loss(rows[:50]).item()
trainer = lightning.Trainer(accelerator="cpu", devices=2, max_epochs=1, barebones=True)
trainer.fit(counter, DataLoader(rows, batch_size=10, shuffle=True))
after = counter.next_token_loss(rows[:50]).item()
print(f"rank {trainer.global_rank}: the loss went from {before:.6f} to {after:.6f}")
