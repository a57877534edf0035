"""Command lines that start ranks as a user does."""

import sys

import torch

from pcn_dist.templates import ROOT


def launch_command(ranks: int, module: str, *arguments: str) -> list[str]:
    """The ranks take GPUs where there are any."""
    config = ROOT / "launch" / ("multi_gpu.yaml" if torch.cuda.is_available() else "cpu.yaml")
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", str(config)]
    starter = [*launcher, "--num_processes", str(ranks)] if ranks > 1 else [sys.executable]
    return [*starter, "-m", module, *arguments]


def train_command(ranks: int, *arguments: str) -> list[str]:
    return launch_command(ranks, "pcn_dist", "train", *arguments)
