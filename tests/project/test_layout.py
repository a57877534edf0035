import re

import pcn_dist
from tests.support.runs import REPOSITORY

LOWEST_FIRST = [
    "config",
    "parallel",
    "model",
    "zoo",
    "rules",
    "compiler",
    "hooked",
    "optim",
    "engine",
    "data",
    "runs",
    "report",
    "experiment",
    "evaluation",
    "training",
    "use",
    "doctor",
    "api",
    "cli",
]


def test_imports_point_one_way():
    for height, package in enumerate(LOWEST_FIRST):
        for path in REPOSITORY.glob(f"pcn_dist/{package}/**/*.py"):
            imported = set(re.findall(r"(?:from|import) pcn_dist\.(\w+)", path.read_text()))
            assert not imported & set(LOWEST_FIRST[height + 1 :]), path


def test_every_public_name_loads_and_is_documented():
    page = (REPOSITORY / "docs/python.md").read_text()
    for name in pcn_dist.__all__:
        assert getattr(pcn_dist, name).__name__ == name and f"`{name}" in page
