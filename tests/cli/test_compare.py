import statistics

from tests.support.figures import assert_all_is_visible, drawn_figures
from tests.support.runs import on_tiny, on_tiny_text, refusal, succeed, summary, train


def test_runs_are_grouped_by_the_settings_that_differ_with_their_scores_over_seeds(tmp_path, tiny):
    for rate in (0.001, 0.1):
        for seed in range(3):
            train(tmp_path / f"sweep/{rate}/{seed}", *on_tiny(tiny), f"learning.rate={rate}", f"run.seed={seed}")
    train(tmp_path / "other", *on_tiny(tiny), "learning.rate=0.1", "model.hidden=[4,4,4,4]", "wandb.name=<b>")
    table = succeed(
        "compare", tmp_path / "sweep", tmp_path / "other", tmp_path / "other", "-o", tmp_path / "page.html"
    ).out
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
    assert header[:4] == ["model.hidden", "learning.rate", "seeds", "test/top1"]
    assert [row[:3] for row in rows] == [
        ["[128, 64]", "0.001", "0, 1, 2"],
        ["[128, 64]", "0.1", "0, 1, 2"],
        ["[4 x 4]", "0.1", "0"],
    ]
    scores = [summary(tmp_path / f"sweep/0.1/{seed}")["test/top1"] for seed in range(3)]
    assert rows[1][3] == f"{statistics.mean(scores):.2%} ({min(scores):.2%} to {max(scores):.2%})"
    assert (tmp_path / "page.html").read_text().count("<img") == 4 + 3  # with the residual, cosine and distance
    assert "is no run" in refusal("compare", tmp_path / "nothing")


def test_language_models_that_differ_in_many_settings_get_legends_that_fit(tmp_path, language_model):
    others = ["learning={rule: backprop, optimizer: adam, weight_decay: 0, schedule: linear, warmup: 0.5, clip: 2}"]
    train(tmp_path / "backprop", *on_tiny_text(tmp_path), *others, config="shakespeare-gpt")
    with drawn_figures() as figures:
        succeed("compare", language_model, tmp_path / "backprop", "-o", tmp_path / "page.html")
    for figure in figures:
        assert_all_is_visible(figure)
    curves = {figure.axes[0].get_ylabel(): figure.axes[0].lines for figure in figures}
    assert next(iter(curves)) == "train/loss"
    assert [line.get_label()[:2] for line in curves["train/loss"]] == ["1:", "2:"]
    # The energy that takes each sign in turn gives way to one that does not.
    assert [line.get_label()[:2] for line in curves["train/energy"]] == ["2:"]
    assert [line.get_label()[:2] for line in curves["train/energy_over_beta"]] == ["1:"]
