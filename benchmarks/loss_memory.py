"""How much memory training with the loss takes at its peak, against plain backprop. Linux or a GPU.

python -m benchmarks.loss_memory

The model is `zoo.GPT` with 8 blocks, on 16 sequences of 256 tokens, under AdamW. The peak is counted from before the
model is built, so it holds the weights, the optimizer's state and the activations, but not the imports.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import torch.nn.functional as F

import pcn_dist
from benchmarks.contenders.in_torch import fastest_device
from pcn_dist.zoo import GPT


def train(method: str, blocks: int, samples: int, length: int, device: torch.device) -> None:
    """Take three steps, by one of the loss's methods or by `backprop`."""
    model = GPT(65, context=length, blocks=blocks).to(device)
    tokens = torch.randint(65, (samples, length + 1), device=device)
    optimizer = torch.optim.AdamW(model.parameters())
    criterion = None if method == "backprop" else pcn_dist.PredictiveCodingLoss(model, method=method)

    def closure() -> torch.Tensor:
        return F.cross_entropy(model(tokens[:, :-1]).flatten(0, 1), tokens[:, 1:].flatten())

    for _ in range(3):
        optimizer.zero_grad()
        loss = closure() if criterion is None else criterion(closure)
        loss.backward()
        optimizer.step()


def peak_bytes(method: str) -> int:
    """Return by how much training raises this process's memory at its peak."""
    device = fastest_device()
    train(method, 2, 1, 8, device)  # which loads all the code
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        train(method, 8, 16, 256, device)
        return torch.cuda.max_memory_allocated()
    before = status_bytes("VmRSS")
    train(method, 8, 16, 256, device)
    return status_bytes("VmHWM") - before


def status_bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def main() -> None:
    # So that glibc hands each freed tensor back, and the peak is that of the tensors and not of its heap.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(64 * 1024)
    peaks = {}
    print("| Method | Peak, MiB | Over backprop's |\n|---|---|---|")
    for method in ("backprop", "inversion", "error"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peaks[method] = process.submit(peak_bytes, method).result()
        print(f"| {method} | {peaks[method] / 2**20:,.0f} | {peaks[method] / peaks['backprop']:.2f} |", flush=True)


if __name__ == "__main__":
    main()
