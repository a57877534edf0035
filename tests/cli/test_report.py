import base64
import io
import shutil
from html.parser import HTMLParser

import numpy as np
from numpy.testing import assert_allclose
from PIL import Image

from pcn_dist.runs.logs import TraceLayout
from pcn_dist.runs.report import figures
from pcn_dist.runs.tensor_file import read_tensors
from tests.cli.conftest import CLASSES
from tests.support.runs import succeed, summary


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed((folder / "report.html").read_text())
        self.images = {values["alt"]: values["src"] for tag, values in self.tags if tag == "img"}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_the_page_holds_every_figure_and_needs_nothing_else(both_ways):
    page = Page(both_ways)
    for subject in (
        "standard deviation",
        "single batches",
        "each prediction",
        "Accuracy",
        "Confusion",
        "time",
        "labels",
    ):
        assert any(subject in caption for caption in page.images), subject
    for source in page.images.values():
        picture = Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,"))))
        assert np.std(picture) > 0
    assert not [tag for tag, values in page.tags if tag != "img" and ("src" in values or "href" in values)]


def test_class_names_stay_text(both_ways):
    page = Page(both_ways)
    assert set(CLASSES) <= set(page.texts) and "script" not in dict(page.tags)


def test_the_confusion_matrix_counts_each_test_sample_once(both_ways):
    confusion = read_tensors(both_ways / "exhibits.safetensors")[0]["confusion"]
    assert confusion.sum() == summary(both_ways)["test/count"]
    assert confusion.trace() == round(summary(both_ways)["test/top1"] * summary(both_ways)["test/count"])


def test_report_writes_the_same_page_again_and_one_for_a_killed_run(both_ways, tmp_path):
    folder = shutil.copytree(both_ways, tmp_path / both_ways.name)
    (folder / "report.html").unlink()
    succeed("report", folder)
    assert Page(folder).images == Page(both_ways).images
    for name in ("summary.json", "exhibits.safetensors"):
        (folder / name).unlink()
    with (folder / "metrics.jsonl").open("a") as file:
        file.write('{"batch": 9')
    succeed("report", folder)
    assert "training, or killed" in Page(folder).texts and Page(folder).images


def test_the_energy_figure_shows_each_epochs_mean_and_the_boundary():
    layout = TraceLayout(["a", "b"], inference_rows=3, learning_rows=2, batches_per_epoch=4)
    traces = np.random.default_rng(0).random((8, 5, 2)) + 1
    boundary, *epochs = figures.energy_by_epoch(layout, traces).axes[0].lines
    assert list(boundary.get_xdata()) == [2, 2]
    assert_allclose([line.get_ydata() for line in epochs], traces.reshape(2, 4, 5, 2).sum(3).mean(1))
