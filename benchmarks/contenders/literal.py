"""The tests' literal Algorithm 3. The option `autocast` runs it under bf16 autocast."""

import torch
import torch.nn.functional as F

from benchmarks.contenders.in_torch import fastest_device, to_arrays, wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.workloads import CLASSES, Workload
from tests.support import literal


def prepare(workload: Workload, options: list[str]) -> Run:
    device, (inputs, labels, initial, first_weights) = fastest_device(), workload.arrays()
    states = [torch.tensor(state, device=device) for state in (inputs, *initial)]
    y = F.one_hot(torch.tensor(labels, device=device), CLASSES).float()

    def run(batches: int) -> tuple[float, list]:
        *weights, readout = (torch.tensor(weight, device=device) for weight in first_weights)

        @torch.autocast(device.type, torch.bfloat16, enabled="autocast" in options)
        def step() -> None:
            nonlocal weights, readout
            settled = literal.infer(weights, readout, states, y, workload.inference_steps, workload.inference_rate)
            weights, readout = literal.learn(
                weights, readout, settled, y, workload.learning_steps, workload.learning_rate
            )

        return timed(batches, step, wait_for_device), to_arrays([*weights, readout])

    return run


if __name__ == "__main__":
    serve(prepare)
