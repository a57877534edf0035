"""Gaps in a table of images' labels that are numbers."""

from dataclasses import replace

import pytest

from pcn_dist.data.cache import prepare, read_description
from pcn_dist.data.config import DataConfig
from tests.support.data import open_source, pictures, save_image


def save_labelled(folder, gap):
    """Twelve images with the labels 2 and 10, and two with a gap."""
    labels = ["2", "10"] * 6 + [gap] * 2
    for number, image in enumerate(pictures(len(labels))[0]):
        save_image(folder / f"images/{number}.png", image)
    rows = [f"{number}.png,{label}\n" for number, label in enumerate(labels)]
    (folder / "labels.csv").write_text("file,label\n" + "".join(rows))
    return folder


@pytest.mark.parametrize("gap", ["NA", "None", "<NA>", "."])
def test_a_gap_among_numbers_is_no_class(tmp_path, gap):
    data = open_source(save_labelled(tmp_path, gap))
    assert data.description.classes == ("2", "10")
    assert len(data.train) + len(data.test) == 12


def test_a_run_that_took_a_gap_for_a_class_keeps_it(tmp_path):
    config = DataConfig(source=str(save_labelled(tmp_path, "None")))
    run = replace(read_description(prepare(config)), classes=("10", "2", "None"), fingerprint="earlier")
    assert read_description(prepare(config, run=run)).classes == run.classes
