"""A trained network meets new meanings for five of its labels, again and again (Song et al., 2024).

The score is the error, averaged over the epochs. Each rule's rate is the best of three on validation images.
"""

import copy

import shared
import torch

import pcn_dist

RATES = [0.1, 0.32, 1.0]  # on the batch mean; the published 0.01 on the sum is the second

parser = shared.parser(__doc__)
parser.add_argument("--epochs", type=int, default=64, help="between two drifts (64)")
parser.add_argument("--drifts", type=int, default=3)
parser.add_argument("--compile", action="store_true")
arguments = parser.parse_args()
epochs, steps = (1, 2) if arguments.tiny else (arguments.epochs, 128)
images, labels = shared.fashion(arguments.data, "train")
chosen = shared.first_of_each_class(labels, 120)[:1184]  # whole batches
held_out = {"validation": (images[-2000:], labels[-2000:]), "test": shared.fashion(arguments.data, "t10k")}


def train(net, rule, rate, meanings):
    """Returns the mean error on each held-out split."""
    options = {"compile": arguments.compile and rule == "hebbian", "track_energy": False}
    inference = {"steps": steps, "rate": 0.1, "test_steps": 0} if rule != "backprop" else None
    trainer = pcn_dist.Trainer(net, inference=inference, learning={"rule": rule, "rate": rate}, **options)
    order, errors = torch.Generator().manual_seed(0), {name: [] for name in held_out}
    for meaning in meanings:
        for rows in chosen[torch.randperm(len(chosen), generator=order)].split(32):
            trainer.step(images[rows], meaning[labels[rows]])
        for name, (x, y) in held_out.items():
            errors[name].append((trainer.predict(x).argmax(1) != meaning[y]).float().mean())
    return {name: torch.stack(own).mean().item() for name, own in errors.items()}


torch.manual_seed(0)
pretrained = pcn_dist.build(784, 10, hidden=[32, 32], activate="source", activation="sigmoid", label_error="squared")
train(pretrained, "backprop", RATES[1], [torch.arange(10)] * (1 if arguments.tiny else 64))
drifts = [torch.cat([torch.randperm(5), torch.arange(5, 10)]) for _ in range(arguments.drifts)]
meanings = [meaning for meaning in drifts for _ in range(epochs)]

table = []
for rule in ("hebbian", "backprop"):
    tried = {rate: train(copy.deepcopy(pretrained), rule, rate, meanings) for rate in RATES}
    print(rule, "on validation:", {rate: round(errors["validation"], 3) for rate, errors in tried.items()})
    best = min(tried, key=lambda rate: tried[rate]["validation"])
    table.append((rule, best, f"{tried[best]['test']:.3f}"))
shared.write_table(arguments.out / "concept_drift.md", ["rule", "rate", "mean test error"], table)
