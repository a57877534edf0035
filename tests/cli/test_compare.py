import statistics

from tests.support.runs import on_tiny, refusal, succeed, summary, train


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
    assert (tmp_path / "page.html").read_text().count("<img") == 3
    assert "is no run" in refusal("compare", tmp_path / "nothing")
