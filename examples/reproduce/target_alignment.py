"""Does one update move the output straight toward its target? (Song et al., 2024)

A linear network of 25 layers learns one pair. The score is the cosine between the output's change and its error.
"""

import shared
import torch
from torch import nn

import pcn_dist

WIDTH, LAYERS = 64, 25

arguments = shared.parser(__doc__).parse_args()


@torch.no_grad()
def alignment(rule, seed):
    torch.manual_seed(seed)
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(LAYERS))).double()
    for layer in model:
        nn.init.xavier_normal_(layer.weight)
    x, target = torch.randn(2, 1, WIDTH, dtype=torch.float64)
    net, before = pcn_dist.from_sequential(model, WIDTH, label_error="squared"), model(x)
    inference = {"steps": 8 if arguments.tiny else 512, "rate": 0.1} if rule != "backprop" else None
    pcn_dist.Trainer(net, inference=inference, learning={"rule": rule, "rate": 0.001}).step(x, target)
    return torch.cosine_similarity(target - before, model(x) - before).item()


rules = {"predictive coding": "hebbian", "backprop": "backprop"}
seeds = range(2 if arguments.tiny else 27)
rows = [(name, shared.mean_and_range([alignment(rule, seed) for seed in seeds])) for name, rule in rules.items()]
shared.write_table(arguments.out / "target_alignment.md", ["rule", "alignment"], rows)
