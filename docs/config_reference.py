"""Rewrites the tables of config.md from the settings' own fields: python -m docs.config_reference"""

import json
from collections.abc import Iterator
from dataclasses import MISSING, Field, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from pcn_dist.network.config import PredictionConfig, Prior
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.config_files import config_for_training

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- From here on, written by `python -m docs.config_reference`. -->\n"


def current_page() -> str:
    """Return the page's own introduction, followed by fresh tables."""
    lines = list(_module_defaults_table())
    for section in [*get_type_hints(Config).values(), PredictionConfig, Prior]:
        lines += _section_table(section)
    introduction = PAGE.read_text().partition(MARK)[0]
    return introduction + MARK + "\n".join(lines) + "\n"


def _module_defaults_table() -> Iterator[str]:
    """Yield the table of the keys whose default differs for an ordinary `nn.Module`."""
    usual = config_for_training({"model": {"hidden": [1]}})
    of_module = config_for_training({"model": {"kind": "module", "factory": "pcn_dist.zoo:ResNet"}})
    yield from ("", "| Key | Default for a module | Default otherwise |", "|---|---|---|")
    for section in ("inference", "learning"):
        for spec in fields(getattr(usual, section)):
            value = getattr(getattr(of_module, section), spec.name)
            usual_value = getattr(getattr(usual, section), spec.name)
            # An unset key follows other keys, as its own row explains.
            if value != usual_value and spec.default is not None:
                yield f"| `{section}.{spec.name}` | {_shown(value)} | {_shown(usual_value)} |"


def _section_table(section: Any) -> Iterator[str]:
    """Yield the heading and the table of one section of the config."""
    yield from ("", f"## {section.section}", "", "| Key | Default | Meaning | Values |", "|---|---|---|---|")
    hints = get_type_hints(section)
    for spec in fields(section):
        default = spec.default_factory() if callable(spec.default_factory) else spec.default
        choices = [f"`{choice}`" for choice in _choices(hints[spec.name])]
        bounds = [f"{words} {bound:,}" for words, bound in spec.metadata["bounds"].items()]
        yield f"| {_marked_key(spec)} | {_shown(default)} | {spec.metadata['help']} | {', '.join(choices + bounds)} |"


def _marked_key(spec: Field) -> str:
    key = f"`{spec.name}`"
    if spec.metadata["may_change"]:
        key += " †"
    if spec.metadata["may_retune"]:
        key += " ‡"
    return key


def _shown(default: Any) -> str:
    if default is MISSING:
        return "required"
    if default is None:
        return "unset"
    as_yaml = json.dumps(default).replace('"', "")
    return f"`{as_yaml}`"


def _choices(hint: Any) -> list[str]:
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for part in get_args(hint) for choice in _choices(part)]


if __name__ == "__main__":
    PAGE.write_text(current_page())
