import ast
import re
from graphlib import TopologicalSorter

import pcn_dist
from tests.support.runs import REPOSITORY

LOWEST_FIRST = [
    "config",
    "distributed",
    "numerics",
    "compiler",
    "inference",
    "network",
    "loss",
    "module",
    "optim",
    "engine",
    "data",
    "runs",
    "training",
    "api",
    "cli",
]
SOURCES = {
    ".".join(path.relative_to(REPOSITORY).with_suffix("").parts).removesuffix(".__init__"): path.read_text()
    for path in REPOSITORY.glob("pcn_dist/**/*.py")
}


def imports_of(module):
    """Wherever they stand: at the top, inside a function or under TYPE_CHECKING."""
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, module
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in SOURCES else node.module for name in names}
    return found & SOURCES.keys()


def height(module):
    """Modules outside the packages lie below all of them."""
    package = module.split(".")[1]
    return LOWEST_FIRST.index(package) if package in LOWEST_FIRST else -1


def test_imports_point_one_way():
    assert {path.parent.name for path in REPOSITORY.glob("pcn_dist/*/__init__.py")} <= set(LOWEST_FIRST)
    for module in SOURCES.keys() - {"pcn_dist", "pcn_dist.__main__"}:
        assert [other for other in imports_of(module) if height(other) > height(module)] == [], module


def test_the_loss_needs_nothing_of_explicit_networks():
    for module in [module for module in SOURCES if module.startswith("pcn_dist.loss")]:
        assert [other for other in imports_of(module) if other.startswith("pcn_dist.network")] == [], module


def test_no_modules_import_each_other_in_a_cycle():
    in_order = list(TopologicalSorter({module: imports_of(module) for module in SOURCES}).static_order())
    assert len(in_order) == len(SOURCES)


def test_private_names_of_torch_stand_in_one_module():
    private = re.compile(
        r"\b(?:torch|nn|dist)(?:\.\w+)*\._[a-zA-Z]\w*|\._(?:version|buffers|parameters|modules)\b|_orig_mod"
    )
    assert [module for module, source in SOURCES.items() if private.search(source)] == ["pcn_dist.torch_private"]


def test_every_public_name_loads_and_is_documented():
    page = (REPOSITORY / "docs/python.md").read_text()
    for name in pcn_dist.__all__:
        assert getattr(pcn_dist, name).__name__ == name and f"`{name}" in page


def test_only_the_driver_runs_the_methods_of_inference():
    methods = {f"pcn_dist.loss.{name}" for name in ("descent", "inversion", "local_gradient", "method")}
    assert [module for module in SOURCES if imports_of(module) & methods and "pcn_dist.loss." not in module] == []
