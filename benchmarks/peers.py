"""Throwaway environments for the other libraries, which are never dependencies."""

import subprocess
import sysconfig
import venv
from pathlib import Path

import torch


def python_with(peer: str, folder: Path) -> str:
    python, installed = folder / peer / "bin/python", folder / peer / "installed"
    if not installed.exists():
        venv.create(folder / peer, with_pip=True, symlinks=True)
        if peer == "pcn-torch":  # it borrows our torch, so that both sides have the same kernels
            packages = ["--no-deps", "pcn-torch==1.1.0"]
            (next((folder / peer).glob("lib/*/site-packages")) / "torch.pth").write_text(sysconfig.get_path("purelib"))
        else:
            packages = ["pcx==0.6.3", *["jax[cuda12]"] * torch.cuda.is_available()]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        installed.touch()
    return str(python)
