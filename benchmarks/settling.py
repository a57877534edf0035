"""The time that inference takes to settle 32 trained layers, by inversion and by gradient descent in JAX.

python -m benchmarks.settling RUN [--residual 0.07] [--peer-folder FOLDER]

RUN is a finished run of the recipe `fashion-deep-inversion`. Both sides settle 64 of its training images under its
positive β, and each takes the fewest steps that leave the residual, in the states. Run it on an idle machine.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.peers import python_with
from pcn_dist.api.stored_run import open_run
from pcn_dist.compiler.compiler import Compiler
from pcn_dist.compiler.graphs import compiling
from pcn_dist.distributed.hardware import tune_process
from pcn_dist.engine.planning import plan_for
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps
from pcn_dist.inference.stats import residual_of
from pcn_dist.training.experiment.experiment import Experiment

_SAMPLES = 64
_MOST_STEPS = 100
_TIMINGS = 500  # a few dozen take so short a time that one slow moment of the machine decides their median


def plan_of(experiment: Experiment, clamps: Clamps, steps: int, *, residual: bool = False):
    inference = replace(experiment.config.inference, steps=steps)
    return plan_for(experiment.network, inference, experiment.config.learning, "fp32", clamps, residual=residual)


def fewest_steps(experiment: Experiment, clamps: Clamps, wanted: float) -> tuple[int, float]:
    """Return the steps of inversion that leave at most this residual, and what they leave."""
    for steps in range(1, _MOST_STEPS):
        residual = float(
            residual_of(plan_of(experiment, clamps, steps, residual=True).settle(clamps).stats.squared_gradients)
        )
        if residual <= wanted:
            return steps, residual
    raise SystemExit(f"Inversion leaves {residual:.3f} after {steps} steps.")


def seconds_of(experiment: Experiment, clamps: Clamps, steps: int, *, compile: bool) -> float:
    # Training's last step only sweeps down. One more makes the latents move as often as the residual assumes.
    plan = plan_of(experiment, clamps, steps + 1)
    compiler = Compiler(experiment.network) if compile else None
    seconds = []
    for _ in range(3 + _TIMINGS):
        started = time.perf_counter()
        with compiling(compiler):
            plan.settle(clamps).stats.energies.cpu()
        seconds.append(time.perf_counter() - started)
    if compiler and compiler.failure:
        raise SystemExit(compiler.failure)
    return statistics.median(seconds[3:])


def time_jax(experiment: Experiment, clamps: Clamps, residual: float, peers: Path | None) -> list[dict]:
    layers = [[weight.cpu().numpy() for weight in own] for own in experiment.network.weights_by_prediction().values()]
    first, *middle, last = layers
    x, y = clamps.fixed[INPUT], clamps.fixed[LABEL]
    probabilities = experiment.tasks.settle(Clamps({INPUT: x}, {})).value(LABEL)
    problem = {
        "first_weight": first[0],
        "first_bias": first[1],
        "weights": np.stack([weight for weight, _ in middle]),
        "biases": np.stack([bias for _, bias in middle]),
        "last_weight": last[0],
        "last_bias": last[1],
        "x": x.flatten(1).cpu().numpy(),
        "y": y.cpu().numpy(),
        "beta": np.float32(clamps.nudge),
        "loss": float(F.nll_loss(probabilities.log(), y.argmax(1), reduction="sum")),
    }
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(Path(scratch, "problem.npz"), **problem, residual=residual)
        script = Path(__file__).parent / "contenders/settling_in_jax.py"
        command = [python_with("pcx", peers or Path(scratch)), script, Path(scratch, "problem.npz")]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [json.loads(line) for line in output.splitlines()]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run")
    parser.add_argument("--residual", type=float, default=0.07)
    parser.add_argument("--peer-folder", type=Path, help="keep JAX's environment here, for the next time")
    arguments = parser.parse_args()
    tune_process()
    torch.set_num_threads(1)  # tensors this small take longer to share out than to compute
    run = open_run(arguments.run)
    experiment = run.experiment
    batch = next(iter(experiment.loader.in_order(run.dataset().train.sample(_SAMPLES))))
    clamps = experiment.clamps(replace(batch, index=0))

    print("| Inference | Steps | Residual | Time, ms |\n|---|---|---|---|")
    steps, residual = fewest_steps(experiment, clamps, arguments.residual)
    for title, compile in (("Inversion", False), ("Inversion, compiled", True)):
        seconds = seconds_of(experiment, clamps, steps, compile=compile)
        print(f"| {title} | {steps} | {residual:.3f} | {1000 * seconds:.1f} |", flush=True)
    for best in time_jax(experiment, clamps, arguments.residual, arguments.peer_folder):
        title = f"JAX, descent on the {best['variables']}, rate {best['rate']:g}, momentum {best['momentum']:g}"
        print(f"| {title} | {best['steps']} | {best['residual']:.3f} | {1000 * best['seconds']:.1f} |")


if __name__ == "__main__":
    main()
