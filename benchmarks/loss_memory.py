"""How much memory training with the loss takes at its peak, against plain backprop. Linux or a GPU.

python -m benchmarks.loss_memory

The models are `zoo.GPT` with 8 blocks on 16 sequences of 256 tokens, and torchvision's ResNet-18 on 32 images of 224
pixels, under AdamW. The peak is counted from before the model is built, so it holds the weights, the optimizer's state
and the activations, but not the imports.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import torch.nn.functional as F
import torchvision

import pcn_dist
from benchmarks.contenders.in_torch import fastest_device
from pcn_dist.zoo import GPT

# The loss's keywords, or None for backprop.
METHODS = {
    "backprop": None,
    "inversion": {"steps": 2},
    "inversion, held gates": {"steps": 2, "hold_gates": True},
    "inversion, three steps, held gates": {"hold_gates": True},
    "error": {"method": "error"},
}
ROWS = {"GPT": ["backprop", "inversion", "error"], "ResNet-18": list(METHODS)[:4]}


def train(name: str, method: str, device: torch.device, *, is_tiny: bool = False) -> None:
    """Take three steps on one of the models, by one of `METHODS`."""
    if name == "GPT":
        blocks, samples, length = (2, 1, 8) if is_tiny else (8, 16, 256)
        model = GPT(65, context=length, blocks=blocks).to(device)
        x, y = torch.randint(65, (2, samples, length), device=device)
    else:
        samples, side = (2, 32) if is_tiny else (32, 224)
        layers = [1, 1, 0, 0] if is_tiny else [2, 2, 2, 2]
        model = torchvision.models.ResNet(torchvision.models.resnet.BasicBlock, layers).to(device)
        x, y = torch.randn(samples, 3, side, side, device=device), torch.randint(1000, (samples,), device=device)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    criterion = None if METHODS[method] is None else pcn_dist.PredictiveCodingLoss(model, **METHODS[method])

    def closure() -> torch.Tensor:
        return F.cross_entropy(model(x).flatten(0, -2), y.flatten())

    for _ in range(3):
        optimizer.zero_grad()
        loss = closure() if criterion is None else criterion(closure)
        loss.backward()
        optimizer.step()


def peak_bytes(name: str, method: str) -> int:
    """Return by how much training raises this process's memory at its peak."""
    device = fastest_device()
    train(name, method, device, is_tiny=True)  # which loads all the code
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        train(name, method, device)
        return torch.cuda.max_memory_allocated()
    before = status_bytes("VmRSS")
    train(name, method, device)
    return status_bytes("VmHWM") - before


def status_bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def main() -> None:
    # So that glibc hands each freed tensor back, and the peak is that of the tensors and not of its heap.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(64 * 1024)
    peaks = {}
    print("| Model | Method | Peak, MiB | Over backprop's |\n|---|---|---|---|")
    for name, methods in ROWS.items():
        for method in methods:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                peaks[method] = process.submit(peak_bytes, name, method).result()
            share = peaks[method] / peaks["backprop"]
            print(f"| {name} | {method} | {peaks[method] / 2**20:,.0f} | {share:.2f} |", flush=True)


if __name__ == "__main__":
    main()
