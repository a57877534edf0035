"""Where predictive coding stops being backprop, and what that costs: an experiment of our own.

A dense network trains on Fashion-MNIST at its equilibrium, under a nudged loss of each strength β and either sign.
Accuracy is label-free, on the test data. The residual and the cosine are of one batch at the final weights.
"""

import shared
from matplotlib.figure import Figure

import pcn_dist

parser = shared.parser(__doc__)
parser.add_argument("--epochs", type=int, default=2)
arguments = parser.parse_args()
BETAS = [0.01, 1] if arguments.tiny else [0.01, 0.03, 0.1, 0.3, 1]
PANELS = {"test/top1": "accuracy", "inference_residual": "residual", "backprop_cosine": "lowest cosine to backprop"}
CONFIG = {
    "data": {"source": str(arguments.data or "fashion-mnist"), "normalize": True},
    "model": {"hidden": [128, 128, 128], "activation": "gelu", "bias": True},
    "learning": {"optimizer": "adamw", "rate": 0.003, "schedule": "linear", "warmup": 0.05},
    "train": {"epochs": arguments.epochs, "batch_size": 128, "max_batches": 1 if arguments.tiny else None},
    "wandb": {"mode": "disabled"},
}
SETTLING = {"inference": {"method": "error", "optimizer": "secant", "steps": 5, "relative": True}}


def summary_of(name, settings):
    folder = arguments.out / "nudging" / name
    pcn_dist.train(CONFIG, settings | {"run.dir": folder})
    return shared.summary(folder)


backprop = summary_of("backprop", {"learning.rule": "backprop"})
figure = Figure(figsize=(10, 3.2), layout="constrained")
panels, rows = figure.subplots(1, 3), [("backprop", "", f"{backprop['test/top1']:.3f}", "", "")]
for sign in ("positive", "centred"):
    nudged = SETTLING | {"learning.nudged": "loss", "learning.nudging": sign}
    runs = [summary_of(f"{sign}-{beta}", nudged | {"learning.beta": beta}) for beta in BETAS]
    rows += [(sign, beta, *(f"{run[key]:.3f}" for key in PANELS)) for beta, run in zip(BETAS, runs, strict=True)]
    for axes, (key, title) in zip(panels, PANELS.items(), strict=True):
        axes.plot(BETAS, [run[key] for run in runs], "o-", label=sign)
        axes.set(xscale="log", xlabel="β", title=title)
panels[0].axhline(backprop["test/top1"], color="grey", linestyle="--", label="backprop")
panels[0].legend(frameon=False)
shared.write_table(arguments.out / "nudging.md", ("sign", "β", *PANELS.values()), rows)
figure.savefig(arguments.out / "nudging.png", dpi=110, metadata={"Software": None})
