"""A 15-layer network that learns Fashion-MNIST from 60 images a class (Song et al., 2024).

The score is the error, averaged over the epochs. Each rule's rate is the best of three on validation images.
"""

import shared
import torch

import pcn_dist

RATES = {"hebbian": [10, 30, 60], "backprop": [0.1, 0.3, 0.6]}  # on the batch mean

parser = shared.parser(__doc__)
parser.add_argument("--compile", action="store_true")
arguments = parser.parse_args()
epochs, steps, seeds = (1, 4, 1) if arguments.tiny else (64, 128, 3)
images, labels = shared.fashion(arguments.data, "train")
chosen = shared.first_of_each_class(labels, 60)
held_out = {"validation": (images[-2000:], labels[-2000:]), "test": shared.fashion(arguments.data, "t10k")}


def errors_by_epoch(rule, rate, seed):
    """On each held-out split. A run that diverges is at chance from then on."""
    torch.manual_seed(seed)
    net = pcn_dist.build(784, 10, hidden=[64] * 14, activate="source", activation="leaky_relu", label_error="squared")
    for weight in net.parameters():
        torch.nn.init.xavier_normal_(weight)
    options = {"compile": arguments.compile and rule == "hebbian", "track_energy": False}
    inference = {"steps": steps, "rate": 0.1, "test_steps": 0} if rule != "backprop" else None
    trainer = pcn_dist.Trainer(net, inference=inference, learning={"rule": rule, "rate": rate}, **options)
    errors = {name: torch.full((epochs,), 0.9) for name in held_out}
    try:
        for epoch in range(epochs):
            for rows in chosen[torch.randperm(len(chosen))].split(60):
                trainer.step(images[rows], labels[rows])
            for name, (x, y) in held_out.items():
                errors[name][epoch] = (trainer.predict(x).argmax(1) != y).float().mean()
    except pcn_dist.InputError as error:
        print(f"{rule} at {rate}: {error}")
    return errors


table = []
for rule, rates in RATES.items():
    tried = {rate: errors_by_epoch(rule, rate, seed=0) for rate in rates}
    print(
        rule, "on validation:", {rate: round(errors["validation"].mean().item(), 3) for rate, errors in tried.items()}
    )
    best = min(tried, key=lambda rate: tried[rate]["validation"].mean())
    runs = torch.stack([tried[best]["test"], *(errors_by_epoch(rule, best, seed)["test"] for seed in range(1, seeds))])
    table.append((rule, best, shared.mean_and_range(runs.mean(1)), shared.mean_and_range(runs[:, -1])))
shared.write_table(arguments.out / "few_samples.md", ["rule", "rate", "mean test error", "at the last epoch"], table)
