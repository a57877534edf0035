import importlib
import pkgutil

import pytest
import torch

import benchmarks
from benchmarks.contenders.products import Recording


@pytest.mark.parametrize(
    "name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.ispkg]
)
def test_the_benchmarks_find_what_they_import(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_the_bare_products_include_those_that_write_in_place():
    a, b, total = torch.ones(2, 3), torch.ones(3, 4), torch.ones(2, 4)
    with Recording() as recording:
        a @ b
        torch.addmm(total, a, b)
        torch.addmm(total, a, b, out=total)
        total.addmm_(a, b)
    assert [(x.shape, y.shape) for _, x, y in recording.products] == [(a.shape, b.shape)] * 4
