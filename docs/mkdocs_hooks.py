"""Adds the READMEs, CONTRIBUTING.md and the example scripts to the manual that MkDocs builds.

MkDocs reads only docs/, while the pages link to files all over the repository, as GitHub needs them to. So these hooks
give each such file a page, and point the links at it.
"""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
REPOSITORY = DOCS.parent

# The page that stands for each file outside docs/.
PAGES = {
    REPOSITORY / "README.md": "index.md",
    REPOSITORY / "CONTRIBUTING.md": "contributing.md",
    REPOSITORY / "benchmarks/README.md": "benchmarks.md",
}
PAGES |= {script: f"{script.relative_to(REPOSITORY)}.md" for script in sorted(REPOSITORY.glob("examples/**/*.py"))}


def on_files(files, config):
    """Add a page for each file outside docs/."""
    for source, page in PAGES.items():
        text = source.read_text(encoding="utf-8")
        if source.suffix == ".py":
            text = f"# `{source.relative_to(REPOSITORY)}`\n\n```python\n{text}```\n"
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Turn each link to a file of the repository into one to its page. MkDocs reports those that have none."""
    sources = {name: source for source, name in PAGES.items()}
    source = sources.get(page.file.src_uri, DOCS / page.file.src_uri)
    if source.suffix == ".py":
        return markdown

    def link_to_page(match):
        target = (source.parent / match[0]).resolve()
        return PAGES.get(target, os.path.relpath(target, DOCS))

    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", link_to_page, markdown)
