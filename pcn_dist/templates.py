"""Where the shipped recipes, launch configs and Slurm scripts are."""

from pathlib import Path

FOLDERS = ("configs", "launch", "slurm")

_PACKAGE = Path(__file__).parent
# A wheel carries them inside the package; a checkout has them at its top.
ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped" / "configs").is_dir() else _PACKAGE.parent


def recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted((ROOT / "configs").glob("*.yaml"))}
