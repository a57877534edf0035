"""What the experiments share: their arguments, Fashion-MNIST, and how they write results."""

import argparse
import gzip
import json
from pathlib import Path

import numpy as np
import torch
from matplotlib.image import imsave


def parser(description):
    found = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    found.add_argument(
        "--data", type=Path, help="a folder with Fashion-MNIST's four .gz files (default: download them)"
    )
    found.add_argument("--out", type=Path, default=Path("runs/reproduce"), help="where to write (runs/reproduce)")
    found.add_argument("--tiny", action="store_true", help="a few seconds' worth, only to see that it runs")
    return found


def fashion(folder, split):
    """Rows of pixels in 0..1, and classes. `split` is train or t10k."""
    if folder is None:
        from torchvision.datasets import FashionMNIST

        folder = Path(FashionMNIST(Path.home() / ".cache/pcn_dist/downloads", download=True).raw_folder)

    def read(name, header):
        return torch.tensor(
            np.frombuffer(gzip.decompress((folder / f"{split}-{name}-ubyte.gz").read_bytes()), "u1", offset=header)
        )

    return read("images-idx3", 16).view(-1, 784) / 255, read("labels-idx1", 8).long()


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def first_of_each_class(labels, count):
    return torch.cat([(labels == label).nonzero()[:count, 0] for label in range(10)])


def write_table(path, header, rows):
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


def write_tiles(path, tiles):
    """`tiles` is [rows, columns, height, width], in 0..1."""
    framed = torch.nn.functional.pad(tiles.clamp(0, 1), (1, 1, 1, 1), value=1.0)
    picture = framed.transpose(1, 2).flatten(2).flatten(0, 1).repeat_interleave(2, 0).repeat_interleave(2, 1)
    path.parent.mkdir(parents=True, exist_ok=True)
    imsave(path, picture.numpy(), cmap="gray", vmin=0, vmax=1, metadata={"Software": None})
    print(path)


def mean_and_range(values):
    values = torch.as_tensor(values, dtype=torch.float64)
    return f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"
