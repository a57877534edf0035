"""Deep residual networks under backprop, plain inference and multipliers (Seely and Gould, 2026).

Every rule gets the published settings: 2L steps, and Adam at 0.001 √(width / L).
"""

import subprocess
import sys
from pathlib import Path

import shared

import pcn_dist

CONFIG = Path(__file__).parents[2] / "configs/experiments/depth.yaml"
RULES = {"backprop": {"learning.rule": "backprop"}, "plain": {}, "multipliers": {"inference.multipliers": 1}}

parser = shared.parser(__doc__)
parser.add_argument("--layers", type=int, default=32)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
parser.add_argument("--compile", action="store_true", help="compile the runs that infer")
arguments = parser.parse_args()
layers, folder = arguments.layers, arguments.out / f"depth-{arguments.layers}"

settings = {
    "model.hidden": [32] * (layers - 1),
    "inference.steps": 2 * layers,
    "learning.rate": 0.001 * (32 / layers) ** 0.5,
}
settings |= {"data.source": arguments.data} if arguments.data else {}
settings |= {"train.max_batches": 1} if arguments.tiny else {}
for rule in arguments.rules:
    for seed in range(arguments.seeds):
        own = {
            "run.seed": seed,
            "run.dir": folder / rule / str(seed),
            "train.compile": arguments.compile and rule != "backprop",
        }
        pcn_dist.train(CONFIG, settings | RULES[rule] | own)
subprocess.run(
    [sys.executable, "-m", "pcn_dist", "compare", folder, "--output", folder / "comparison.html"], check=True
)
