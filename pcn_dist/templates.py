"""Finds and copies the files that ship with the package, such as recipes (ready configs) and Slurm scripts."""

import shutil
from pathlib import Path

from pcn_dist.errors import InputError

_FOLDERS = ("configs", "launch", "slurm")
_PACKAGE = Path(__file__).parent
# A wheel carries the folders inside the package. A checkout has them at its top.
ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped" / "configs").is_dir() else _PACKAGE.parent
_DIGIT = _PACKAGE / "data" / "formats" / "digit.png"  # a 4 from the bundled digits' test split, to try `predict` on


def recipes() -> dict[str, Path]:
    """Return the file of each recipe, by its name."""
    return {path.stem: path for path in sorted((ROOT / "configs").glob("*.yaml"))}


def copy_templates(target: Path) -> tuple[list[Path], list[Path]]:
    """Copy the shipped files into `target`, overwriting none.

    Returns:
        The files that were copied, and those that were left alone because the user has changed them.
    """
    copied = []
    kept = []
    try:
        for name, source in _shipped_files().items():
            destination = target / name
            if not destination.exists():
                destination.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, destination)
                copied.append(destination)
            elif destination.read_bytes() != source.read_bytes():
                kept.append(destination)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from error
    return copied, kept


def _shipped_files() -> dict[Path, Path]:
    """Return each file, by its place in the user's folder."""
    paths = sorted(path for folder in _FOLDERS for path in (ROOT / folder).rglob("*") if path.is_file())
    return {path.relative_to(ROOT): path for path in paths} | {Path(_DIGIT.name): _DIGIT}
