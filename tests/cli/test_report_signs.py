"""A run's report says which sign of the nudge a measure is for, and shows no inference where there was none."""

import pytest

from tests.cli.test_report import Page
from tests.support.figures import drawn_figures
from tests.support.runs import on_tiny, summary, train


@pytest.mark.parametrize(
    ("nudging", "prefixes"),
    [("centred", {"positive nudge": "", "negative nudge": "negative_nudge/"}), ("negative", {"negative nudge": ""})],
)
def test_the_bars_by_layer_name_each_sign_and_the_captions_explain_the_layers(tmp_path, tiny, nudging, prefixes):
    with drawn_figures() as figures:
        train(tmp_path, *on_tiny(tiny), f"learning.nudging={nudging}", config="digits-local", report=True)
    (figure,) = (figure for figure in figures if figure.axes[0].get_xlabel().startswith("relative distance"))
    assert [text.get_text() for text in figure.legends[0].texts] == list(prefixes)
    for bars in figure.axes[0].containers:
        keys = [f"{prefixes[bars.get_label()]}backprop_distance/up{level}" for level in range(3)]
        assert [bar.get_width() for bar in bars] == [summary(tmp_path)[key] for key in keys]
    assert sum("up0 is the layer that reads the input" in caption for caption in Page(tmp_path).images) == 2


def test_backprops_report_has_no_energy_and_no_residual(tmp_path, tiny):
    train(tmp_path, *on_tiny(tiny), "learning.rule=backprop", report=True)
    page = Page(tmp_path)
    assert page.images and not [caption for caption in page.images if "nergy" in caption or "collapse" in caption]
    assert "inference_residual" not in page.texts
