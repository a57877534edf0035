"""The shipped recipes, launch configs and Slurm scripts."""

import shutil
from pathlib import Path

from pcn_dist.errors import InputError

_FOLDERS = ("configs", "launch", "slurm")
_PACKAGE = Path(__file__).parent
# A wheel carries them inside the package; a checkout has them at its top.
ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped" / "configs").is_dir() else _PACKAGE.parent


def recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted((ROOT / "configs").glob("*.yaml"))}


def copy_templates(target: Path) -> tuple[list[Path], list[Path]]:
    """Returns the files that were copied, and those left alone because the user has changed them."""
    copied, kept = [], []
    try:
        for source in sorted(path for name in _FOLDERS for path in (ROOT / name).rglob("*") if path.is_file()):
            copy = target / source.relative_to(ROOT)
            if not copy.exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                copied.append(Path(shutil.copyfile(source, copy)))
            elif copy.read_bytes() != source.read_bytes():
                kept.append(copy)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from error
    return copied, kept
