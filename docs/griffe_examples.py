"""Makes the API reference show a docstring's `Example:` section as code.

PyTorch's docstrings and ours use that title, but Griffe, which parses them for mkdocstrings, knows only `Examples:`.
"""

import re

import griffe


class ExampleSections(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
