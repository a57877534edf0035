import shlex

from pcn_dist.cli.comparing import compare_runs
from tests.support.runs import REPOSITORY, on_tiny, succeed


def test_a_grid_runs_as_the_array_that_the_sweep_prints_and_is_then_done(cluster, tmp_path, tiny):
    config = tmp_path / "incomplete.yaml"  # it is refused without the grid's `model.factory`
    config.write_text("model: {kind: module}")
    arguments = [config, *on_tiny(tiny), "model.factory=tests.support.variants:ResidualMLP", f"run.dir={tmp_path}/runs"]
    printed = succeed("sweep", *arguments, "--baseline", "--sets", tmp_path / "sets").out
    _, array, _, *rest = shlex.split(printed)
    job = cluster.submit(array, "sweep.sbatch", *rest, environment=[f"PYTHONPATH={REPOSITORY}"])
    assert cluster.wait(job) == ["COMPLETED"] * 2, cluster.log(job)

    backprop, predictive_coding = compare_runs([f"{tmp_path}/runs"]).rows
    assert predictive_coding.baseline is backprop and backprop.count("finished") == 1
    assert ": 0 of 2." in succeed("sweep", *arguments, "--baseline").err
