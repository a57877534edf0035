import base64
import io
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from pcn_dist.runs.logs import TraceLayout
from pcn_dist.runs.report import energy_figures
from pcn_dist.runs.tensor_file import read_tensors, write_tensors
from tests.cli.conftest import CLASSES
from tests.support.figures import assert_all_is_visible, drawn_figures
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
    boundary, *epochs = energy_figures.energy_by_epoch(layout, traces).axes[0].lines
    assert list(boundary.get_xdata()) == [2, 2]
    assert_allclose([line.get_ydata() for line in epochs], traces.reshape(2, 4, 5, 2).sum(3).mean(1))


def test_under_a_centred_nudge_the_energy_figures_show_the_change_whatever_the_sign():
    """Each batch's energy falls by a tenth of its size: from 2 to 1.8, and from -4 to -4.4."""
    layout = TraceLayout(["latent", "label"], inference_rows=2, learning_rows=0, batches_per_epoch=2)
    traces = np.array([[[0, 2], [0.2, 1.6]], [[0, -4], [0.4, -4.8]]])
    for plot, count in ((energy_figures.energy_by_epoch, 1), (energy_figures.energy_by_batch, 2)):
        lines = plot(layout, traces, is_nudged=True).axes[0].lines
        assert_allclose([line.get_ydata() for line in lines], [[0, -0.1]] * count)
    lines = energy_figures.energy_by_layer(layout, traces).axes[0].lines
    assert {line.get_label(): list(line.get_ydata()) for line in lines} == {"latent": [0.2, 0.4], "|label|": [1.6, 4.8]}


@pytest.mark.parametrize("lowest", [1e-30, 0, -5])
def test_no_energy_falls_off_its_axis_and_a_deep_networks_legend_fits(lowest):
    names = [f"model.language_model.decoder.layers.{depth}" for depth in range(100)]
    layout = TraceLayout(names, inference_rows=2, learning_rows=0, batches_per_epoch=2)
    traces = np.logspace(-9, 1, 800).reshape(4, 2, 100)
    traces[0] = lowest
    for plot in (energy_figures.energy_by_epoch, energy_figures.energy_by_batch, energy_figures.energy_by_layer):
        assert_all_is_visible(plot(layout, traces))


def test_a_language_models_report_shows_every_point_and_lists_no_tokens(language_model, tmp_path):
    folder = shutil.copytree(language_model, tmp_path / "run")
    # Earlier releases stored the tokens as classes.
    write_tensors(folder / "exhibits.safetensors", {}, {"classes": ["a token"], "is_pixels": False})
    with drawn_figures() as figures:
        succeed("report", folder)
    for figure in figures:
        assert_all_is_visible(figure)
    assert "change in the energy since step 0" in [figure.axes[0].get_ylabel() for figure in figures]
    assert not {"Classes", "a token"} & set(Page(folder).texts)
