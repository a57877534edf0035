"""A generative network stores 50 images, and recalls each from its upper half (after Salvatori et al., 2021)."""

import shared
import torch

import pcn_dist

RECALLED = 0.005  # the largest mean squared error of the lower half

arguments = shared.parser(__doc__).parse_args()
updates, recall_steps = (2, 5) if arguments.tiny else (500, 600)
images, _ = shared.fashion(arguments.data, "train")
sets = {"stored": images[:50], "never seen": images[50:100]}

# The label is one constant, so its weights are the top latent's learned mean.
model = {"kind": "generative", "hidden": [256, 256], "activate": "source", "activation": "tanh"}
net, constant = pcn_dist.build(784, 1, **model), torch.ones(50)
with torch.no_grad():
    for weight in net.parameters():
        weight.mul_(0.5)
optimizer = torch.optim.Adam(net.parameters(), 0.001)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, updates)
trainer = pcn_dist.Trainer(net, optimizer, {"steps": 40, "rate": 0.01, "momentum": 0.9}, track_energy=False)
for _ in range(updates):
    trainer.step(sets["stored"], constant)
    schedule.step()

# The given pixels are exact, so recall trusts them more. Or else it would shrink toward the mean image.
recalling = pcn_dist.build(784, 1, precision_weights={"down0": 10}, **model)
recalling.load_state_dict(net.state_dict())
upper, table, tiles = torch.arange(784) < 392, [], []
for name, originals in sets.items():
    state = pcn_dist.infer(recalling, originals, constant, known=upper, steps=recall_steps, rate="auto", momentum=0.9)
    recalled = state.value("input")
    errors = (recalled - originals)[:, ~upper].square().mean(1)
    table.append((name, f"{(errors < RECALLED).sum()} of 50", f"{errors.median():.4f}"))
    tiles += [originals[:12], recalled[:12]]
shared.write_table(arguments.out / "associative_memory.md", ["images", "recalled", "median squared error"], table)
shared.write_tiles(arguments.out / "associative_memory.png", torch.stack(tiles).view(4, 12, 28, 28))
