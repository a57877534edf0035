"""Looks at figures as a reader would."""

import contextlib
from unittest import mock

import numpy as np

from pcn_dist.runs.report import html


@contextlib.contextmanager
def drawn_figures():
    """Yield a list that, on exit, has each figure that was put on a page."""
    figures = []
    with mock.patch.object(html, "png", wraps=html.png) as png:
        yield figures
    figures += [call.args[0] for call in png.call_args_list]


def assert_all_is_visible(figure):
    """Every point lies within its axes, which keep half of the width, and every legend lies within the picture."""
    figure.draw_without_rendering()
    axes = figure.axes[0]
    low, high = sorted(axes.get_ylim())
    for line in axes.lines:
        if line.get_transform() is axes.transData:
            values = np.asarray(line.get_ydata())
            assert low <= values.min() and values.max() <= high, axes.get_ylabel()
    assert axes.get_position().width > 0.5
    for legend in figure.legends:
        box = legend.get_window_extent()
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), axes.get_ylabel()
        assert not box.overlaps(axes.bbox)
