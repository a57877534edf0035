"""pcn-torch's `train_pcn`, as it comes: with its energy tracking and its label-free pass after each batch."""

import pcn_torch
import torch

from benchmarks.contenders.in_torch import fastest_device, to_arrays, wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.workloads import CLASSES, Workload


def prepare(workload: Workload, options: list[str]) -> Run:
    device, (inputs, labels, initial, weights) = fastest_device(), workload.arrays()
    model = pcn_torch.PredictiveCodingNetwork(dims=list(workload.widths), output_dim=CLASSES).to(device)
    model.init_latents = lambda _: setattr(model, "latents", [torch.tensor(start, device=device) for start in initial])
    config = pcn_torch.TrainConfig(
        T_infer=workload.inference_steps,
        T_learn=workload.learning_steps,
        lr_infer=workload.inference_rate,
        lr_learn=workload.learning_rate,
        num_epochs=1,
        callback=pcn_torch.TrainCallback(),
    )
    loader = [(torch.tensor(inputs, device=device), torch.tensor(labels, device=device))]

    def run(batches: int) -> tuple[float, list]:
        for parameter, weight in zip(model.parameters(), weights, strict=True):
            parameter.data.copy_(torch.from_numpy(weight))
        seconds = timed(batches, lambda: pcn_torch.train_pcn(model, loader, config), wait_for_device)
        return seconds, to_arrays(model.parameters())

    return run


if __name__ == "__main__":
    serve(prepare)
