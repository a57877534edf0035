import csv
import io
import json
import shutil
import subprocess

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from PIL import Image

from pcn_dist.cli.comparing import compare_runs
from pcn_dist.runs.report import comparison_figures, comparison_tables, latex
from pcn_dist.runs.report.mean_curves import mean_curves
from tests.support.figures import assert_all_is_visible, drawn_figures
from tests.support.runs import metrics, on_tiny, on_tiny_text, refusal, succeed, summary, train

AWKWARD = ["=1+1", r"\input{/x} 5% & $a_b^c$ #1 ~", "[a]|<b>--'猫é\nβ"]


@pytest.fixture(scope="module")
def real(tmp_path_factory, tiny):
    """Two seeds of backprop, a centred nudge and a negative one."""
    folder = tmp_path_factory.mktemp("real")
    for own in ("learning.rule=backprop", "learning.nudging=centred", "learning.nudging=negative"):
        for seed in range(2):
            options = [*on_tiny(tiny), "data.validation=5", own, f"run.seed={seed}"]
            train(folder / own.partition("=")[2] / str(seed), *options, config="digits-local")
    return folder


@pytest.fixture
def make_run(real, tmp_path):
    """Copies a real run into `tmp_path`, with other settings and scores."""

    def make(seed, test=0.5, validation=0.5, status="finished", **settings):
        folder = shutil.copytree(real / "centred/0", tmp_path / f"runs/{len(list(tmp_path.glob('runs/*')))}")
        config = yaml.safe_load((folder / "config.yaml").read_text())
        for name, value in (settings | {"run_seed": seed}).items():
            section, key = name.split("_", 1)
            config[section][key] = value
        (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        changed = summary(folder) | {"status": status, "test/top1": test, "validation/top1": validation}
        (folder / "summary.json").write_text(json.dumps(changed) if status else "")
        return folder

    return make


def table_of(folder):
    header, _, *rows = comparison_tables.as_markdown(compare_runs([str(folder)])).splitlines()
    titles = [title.strip() for title in header.split("|")[1:-1]]
    return [dict(zip(titles, map(str.strip, row.split("|")[1:-1]), strict=True)) for row in rows]


def csv_of(folder):
    return list(csv.DictReader(io.StringIO(comparison_tables.as_csv(compare_runs([str(folder)])))))


def test_a_row_has_the_mean_the_deviation_and_the_difference_from_its_own_baseline_seed_by_seed(make_run, tmp_path):
    for seed, score in enumerate([0.5, 0.7, 0.9]):
        make_run(seed, score)
        make_run(seed, 0.1, learning_rule="backprop", learning_weight_decay=1.0)
    make_run(2, 0.86, learning_rule="backprop")
    make_run(1, 0.68, learning_rule="backprop", learning_beta=0.9, inference_steps=7)  # which backprop ignores
    make_run(0, 0.3, learning_rate=0.1)
    own_baseline, _, row, unpaired = table_of(tmp_path)
    assert list(row)[:7] == [
        *("learning.rule", "learning.rate", "learning.weight_decay"),
        *("seeds", "n", "validation/top1", "test/top1"),
    ]
    assert (row["seeds"], row["n"], row["test/top1"]) == ("0, 1, 2", "3", "70.00% ± 20.00%")
    assert row["test/top1 - backprop's"] == "+3.00% ± 1.41% (n=2)"  # of 2 and 4 points
    assert own_baseline["seeds"] == "1, 2" and own_baseline["residual (+)"] == ""
    assert (unpaired["test/top1"], unpaired["test/top1 - backprop's"]) == ("30.00%", "")

    record = csv_of(tmp_path)[2]
    numbers = [float(record[f"test/top1 {part}"]) for part in ("mean", "std", "difference mean", "difference std")]
    assert_allclose(numbers, [0.7, 0.2, 0.03, 0.02 / 2**0.5])


def test_backprop_shows_no_setting_of_inference(make_run, tmp_path):
    make_run(0, learning_rule="backprop")
    make_run(0, learning_beta=0.1, inference_steps=10)
    make_run(0, learning_beta=0.02, inference_steps=9)
    cells = [(row["inference.steps"], row["learning.beta"]) for row in table_of(tmp_path)]
    assert cells == [("", ""), ("9", "0.02"), ("10", "0.1")]


def test_each_sign_of_the_nudge_has_its_column(real):
    _, centred, negative = csv_of(real)
    for record, run, column, key in [
        (centred, "centred", "inference_residual", "inference_residual"),
        (centred, "centred", "negative_nudge/inference_residual", "negative_nudge/inference_residual"),
        (negative, "negative", "negative_nudge/backprop_distance", "backprop_distance"),
    ]:
        expected = np.mean([summary(real / run / seed)[key] for seed in "01"])
        assert float(record[f"{column} mean"]) == pytest.approx(expected)
    assert negative["inference_residual mean"] == ""


def test_runs_that_did_not_finish_are_shown_as_such_and_their_row_is_never_chosen(make_run, tmp_path):
    for seed, status in enumerate(["finished", "diverged", "stopped", None]):
        make_run(seed, validation=0.9, status=status, learning_beta=0.3)
    make_run(0, test=0.2, validation=0.6, learning_beta=0.1)
    make_run(0, test=0.8, validation=0.5, learning_beta=0.2)
    make_run(0, test=0.3, learning_rule="backprop")
    row = table_of(tmp_path)[-1]
    assert (row["seeds"], row["n"]) == ("0, 1 (diverged), 2 (stopped), 3 (unfinished)", "1")
    records = csv_of(tmp_path)
    assert [record["chosen"] for record in records] == ["True", "True", "False", "False"]
    assert (records[-1]["diverged"], records[-1]["unfinished"]) == ("1", "2")
    comparison = compare_runs([str(tmp_path)])
    assert "differs by -10.00% (n=1)" in comparison_tables.notes(comparison)[-1]
    assert "1 (1 diverged, 1 stopped, 1 unfinished)" in comparison_tables.as_latex(comparison)


def test_a_row_says_in_how_many_runs_inference_settled(make_run, tmp_path):
    for seed, has_settled in enumerate([True, False, True]):
        folder = make_run(seed)
        (folder / "summary.json").write_text(json.dumps(summary(folder) | {"settled": has_settled}))
    make_run(0, learning_rule="backprop")
    assert [row["settled"] for row in table_of(tmp_path)] == ["", "2 of 3"]
    assert [record["settled"] for record in csv_of(tmp_path)] == ["", "2"]


@pytest.mark.parametrize(
    ("settings", "is_local"),
    [
        ({}, True),
        ({"learning_reach": 0.03}, False),
        ({"inference_method": "error"}, False),
        ({"inference_method": "state"}, True),
        ({"inference_method": "state", "inference_optimizer": "secant"}, False),
        ({"inference_method": "state", "inference_rate": "auto", "inference_relative": False}, False),
    ],
)
def test_inference_that_sums_over_the_layers_is_not_called_local(make_run, tmp_path, settings, is_local):
    make_run(0, **settings)
    assert [row["layer_local"] for row in csv_of(tmp_path)] == [str(is_local)]


def test_a_seed_counts_once(make_run, tmp_path):
    make_run(0, status="stopped")
    make_run(0, 0.5)
    make_run(0, 0.5)
    assert [(row["seeds"], row["n"]) for row in table_of(tmp_path)] == [("0", "1")]
    make_run(0, 0.6)  # as from another network that was given in Python
    assert [(row["repeat"], row["test/top1"]) for row in table_of(tmp_path)] == [("", "50.00%"), ("2", "60.00%")]


def test_a_key_of_speed_makes_rows_only_where_it_alone_tells_runs_apart(make_run, tmp_path):
    make_run(0, train_compile=False)
    make_run(1, train_compile=True)
    assert [row["seeds"] for row in table_of(tmp_path)] == ["0, 1"]
    make_run(0, train_compile=True)
    assert [(row["train.compile"], row["seeds"]) for row in table_of(tmp_path)] == [("false", "0"), ("true", "0, 1")]


def test_names_stay_text_in_every_format(make_run, tmp_path):
    for name in AWKWARD:
        make_run(0, data_subset=name)
    comparison = compare_runs([str(tmp_path)])
    assert [record["data.subset"] for record in csv_of(tmp_path)] == ["'=1+1", *AWKWARD[1:]]
    assert "<b>" not in comparison_tables.as_html(comparison)
    lines = comparison_tables.as_markdown(comparison).splitlines()
    assert len(lines) == 5 and len({line.replace(r"\|", "").count("|") for line in lines}) == 1
    expected = r"\textbackslash{}input\{/x\} 5\% \& \$a\_b\textasciicircum{}c\$ \#1 \textasciitilde{} & "
    assert expected in comparison_tables.as_latex(comparison)


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX Live and Poppler")
def test_the_latex_compiles_with_no_package_and_prints_the_names(make_run, tmp_path):
    for name in AWKWARD:
        make_run(0, data_subset=name)
    (tmp_path / "table.tex").write_text(comparison_tables.as_latex(compare_runs([str(tmp_path)])))
    letters = " ".join(latex.text(chr(code)) for code in range(0x250))
    document = rf"\documentclass{{article}}\begin{{document}}\tiny\input{{table}}\par {letters}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document)
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "errors": "replace"}
    compiled = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], **options)
    assert compiled.returncode == 0, compiled.stdout
    printed = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], **options).stdout
    assert all(part in printed for part in ("=1+1", r"\input{/x} 5% &", "[a]|<b>--", "[U+732B]")), printed


def test_a_curve_is_the_mean_over_seeds_in_a_band_of_one_deviation(real):
    backprop, centred, _ = compare_runs([str(real)]).rows
    losses = np.array([[row["train/loss"] for row in metrics(real / "centred" / seed)] for seed in "01"])
    curve = mean_curves(centred)["train/loss"]
    deviation = abs(losses[0] - losses[1]) / 2**0.5
    assert_allclose([curve.low, curve.mean, curve.high], losses.mean(0) + np.outer([-1, 0, 1], deviation))
    assert not [key for key in mean_curves(backprop) if "energy" in key]
    assert [key for key in mean_curves(centred) if "energy" in key] == ["train/energy_over_beta"]


def test_a_curve_holds_scores_of_the_same_samples_only(tmp_path, tiny):
    train(tmp_path, *on_tiny(tiny), "train.epochs=3", "train.evaluate_samples=4")
    (row,) = compare_runs([str(tmp_path)]).rows
    assert list(mean_curves(row)["test/top1"].batches) == [3, 6]  # the final score, after batch 9, is of all 7


def test_the_command_writes_every_file_and_its_figures_show_the_tables_numbers(real, tmp_path):
    outputs = ["-o", tmp_path / "page.html", "--csv", tmp_path / "paper/t.csv", "--latex", tmp_path / "paper/t.tex"]
    with drawn_figures() as figures:
        result = succeed("compare", real, *outputs, "--figures", tmp_path / "figures", "--against", "learning.nudging")
    assert len(result.out.splitlines()) == 2 + 3 and "layer-local in all" in result.err
    assert (
        (tmp_path / "page.html").read_text().count("<img") == len(figures) == len(list(tmp_path.glob("figures/*.pdf")))
    )
    assert Image.open(tmp_path / "figures/test-top1-against-learning.nudging.png").width == 5.5 * 300
    assert b"/Type3" not in (tmp_path / "figures/train-loss.pdf").read_bytes()
    assert (tmp_path / "paper/t.tex").read_text().count(r" \\" + "\n") == 1 + 3

    by_labels = {(figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()): figure.axes[0] for figure in figures}
    backprop, *nudged = [float(row["test/top1 mean"]) for row in csv.DictReader((tmp_path / "paper/t.csv").open())]
    level, line = by_labels["nudging", "test top1"].lines
    assert_allclose([*level.get_ydata(), *line.get_ydata()], [backprop, backprop, *nudged])
    lines = by_labels["layer", "distance from backprop, \N{MINUS SIGN}β"].lines
    for line, run, sign in zip(lines, ("centred", "negative"), ("negative_nudge/", ""), strict=True):
        stored = [[summary(real / run / seed)[f"{sign}backprop_distance/up{n}"] for n in range(3)] for seed in "01"]
        assert_allclose(line.get_ydata().astype(float), np.mean(stored, axis=0))


def test_a_grid_gets_panels_whose_lines_differ_without_colour(make_run, tmp_path):
    for decay in (0.0, 0.1, 1.0):
        make_run(0, learning_rule="backprop", learning_weight_decay=decay)
        for beta in (0.01, 0.03, 0.1):
            make_run(0, learning_beta=beta, learning_weight_decay=decay)
    comparison = compare_runs([str(tmp_path)])
    figure = next(comparison_figures._curves(comparison)).figure
    assert [axes.get_title() for axes in figure.axes] == [f"weight_decay = {decay}" for decay in (0.0, 0.1, 1.0)]
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "backprop",
        *(f"PC, β={beta}" for beta in (0.01, 0.03, 0.1)),
    ]
    for axes in figure.axes:
        assert len({(line.get_marker(), line.get_markerfacecolor() == "white") for line in axes.lines}) == 4


def test_language_models_that_differ_in_many_settings_get_legends_that_fit(tmp_path, language_model):
    others = ["learning={rule: backprop, optimizer: adam, weight_decay: 0, schedule: linear, warmup: 0.5, clip: 2}"]
    train(tmp_path / "backprop", *on_tiny_text(tmp_path), *others, config="shakespeare-gpt")
    with drawn_figures() as figures:
        succeed("compare", language_model, tmp_path / "backprop", "-o", tmp_path / "page.html")
    for figure in figures:
        assert_all_is_visible(figure)
    curves = {figure.axes[0].get_ylabel(): figure.axes[0].lines for figure in figures}
    assert len(curves["training loss"]) == 2 and len(curves["energy after inference, over β"]) == 1
    assert "energy after inference" not in curves  # it would be backprop's alone


def test_bad_arguments_are_refused_and_overwrite_nothing(real, tmp_path):
    page = ["-o", tmp_path / "page.html"]
    assert "is no run" in refusal("compare", tmp_path / "nothing")
    assert "Did you mean learning.nudging?" in refusal("compare", real, *page, "--against", "learning.nudge")
    assert "own files" in refusal("compare", real, *page, "--csv", real / "centred/0/summary.json")
    assert "of their own" in refusal("compare", real, *page, "--csv", tmp_path / "t", "--latex", tmp_path / "t")
    assert "is a folder" in refusal("compare", real, *page, "--latex", tmp_path)
    assert not list(tmp_path.iterdir())
