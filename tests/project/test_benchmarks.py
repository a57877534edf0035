import importlib
import pkgutil

import pytest
import torch

import benchmarks
from benchmarks.contenders.products import Recording
from benchmarks.gpu_report import write_report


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


def test_the_gpu_report_goes_on_after_a_failure_and_holds_all_that_was_printed(tmp_path):
    parts = {"First": ["-c", "raise SystemExit('No' + ' driver')"], "Second": ["-c", "print(6 * 7)"]}
    assert not write_report(tmp_path / "report.txt", parts)
    report = (tmp_path / "report.txt").read_text()
    assert "No driver" in report and "42" in report and report.endswith("First: FAILED with status 1\nSecond: ok\n")
