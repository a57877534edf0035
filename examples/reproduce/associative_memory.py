"""A generative network stores 50 images, and recalls each from its upper half (after Salvatori et al., 2021)."""

import shared
import torch

import pcn_dist

RECALLED = 0.005  # the largest mean squared error of the lower half

arguments = shared.parser(__doc__).parse_args()
updates, recall_steps = (2, 5) if arguments.tiny else (800, 2000)
images, _ = shared.fashion(arguments.data, "train")
sets = {"stored": images[:50], "never seen": images[50:100]}

# The label is one constant, so its weights are the top latent's learned mean.
net = pcn_dist.build(784, 1, kind="generative", hidden=[256, 256], activate="source", activation="tanh")
constant, inference = torch.ones(50), {"rate": 0.01, "momentum": 0.9}
with torch.no_grad():
    for weight in net.parameters():
        weight.mul_(0.5)
trainer = pcn_dist.Trainer(net, torch.optim.Adam(net.parameters(), 0.001), inference | {"steps": 40})
for _ in range(updates):
    trainer.step(sets["stored"], constant)

upper, table, tiles = torch.arange(784) < 392, [], []
for name, originals in sets.items():
    recalled = pcn_dist.infer(net, originals, constant, known=upper, steps=recall_steps, **inference).value("input")
    errors = (recalled - originals)[:, ~upper].square().mean(1)
    table.append((name, f"{(errors < RECALLED).sum()} of 50", f"{errors.median():.4f}"))
    tiles += [originals[:12], recalled[:12]]
shared.write_table(arguments.out / "associative_memory.md", ["images", "recalled", "median squared error"], table)
shared.write_tiles(arguments.out / "associative_memory.png", torch.stack(tiles).view(4, 12, 28, 28))
