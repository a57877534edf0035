"""Rewrites the tables of config.md from the settings' own fields: python -m docs.config_reference"""

import json
from collections.abc import Iterator
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from pcn_dist.network.config import PredictionConfig, Prior
from pcn_dist.training.experiment.config import Config

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- From here on, written by `python -m docs.config_reference`. -->\n"


def current_page() -> str:
    sections = [*get_type_hints(Config).values(), PredictionConfig, Prior]
    tables = (f"{line}\n" for section in sections for line in _table(section))
    return PAGE.read_text().partition(MARK)[0] + MARK + "".join(tables)


def _table(section: Any) -> Iterator[str]:
    yield from ("", f"## {section.section}", "", "| Key | Default | Meaning | Values |", "|---|---|---|---|")
    hints = get_type_hints(section)
    for spec in fields(section):
        default = spec.default_factory() if callable(spec.default_factory) else spec.default
        shown = "required" if default is MISSING else "unset" if default is None else f"`{json.dumps(default)}`"
        choices = [f"`{choice}`" for choice in _choices(hints[spec.name])]
        bounds = [f"{words} {bound:,}" for words, bound in spec.metadata["bounds"].items()]
        key = f"`{spec.name}`{' †' * spec.metadata['may_change']}{' ‡' * spec.metadata['may_retune']}"
        yield f"| {key} | {shown.replace(chr(34), '')} | {spec.metadata['help']} | {', '.join(choices + bounds)} |"


def _choices(hint: Any) -> list[str]:
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for part in get_args(hint) for choice in _choices(part)]


if __name__ == "__main__":
    PAGE.write_text(current_page())
