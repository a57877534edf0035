import os
import signal
from functools import partial

import pytest
from torch.testing import assert_close

from tests.support import hooks
from tests.support.processes import Job, batches_logged, launch, train_on, wait_until
from tests.support.runs import history, metrics, on_tiny, summary, train, weights


@pytest.mark.parametrize(
    ("action", "rank", "saved"),
    [("stop file", 0, 5), ("SIGTERM", 0, 5), ("SIGINT", 1, 5), ("slow SIGTERM", 0, 3), ("slow SIGTERM", 1, 3)],
)
def test_a_request_to_any_rank_stops_all_at_one_batch(tmp_path, tiny, action, rank, saved):
    """The ranks hear of it a batch late. A slow batch takes ten minutes, so its run is saved as it was before."""
    overrides = [*on_tiny(tiny), "checkpoint.every=3"]
    train_on(2, tmp_path / "run", *overrides, prepare=partial(hooks.during_batch, 4, action, rank))
    done = summary(tmp_path / "run")["batches"]
    assert summary(tmp_path / "run")["status"] == "stopped" and len(metrics(tmp_path / "run")) == done
    assert done in ((4, 5) if saved == 5 else (3,))  # a busy machine may have caught up anyway
    for name in ("run", "whole"):
        train_on(2, tmp_path / name, *overrides)
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)
    assert history(tmp_path / "run") == history(tmp_path / "whole")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_signal_to_the_launcher_stops_the_run_cleanly(tmp_path, number):
    overrides = ["train.epochs=100000"]
    with launch("train", "digits", f"run.dir={tmp_path}", *overrides, start_new_session=True) as launcher:
        try:
            wait_until(lambda: batches_logged(tmp_path) > 3)
        finally:
            os.killpg(launcher.pid, number)  # as a terminal does
        output = launcher.communicate(timeout=120)[0]
    stopped = summary(tmp_path)
    assert (stopped["status"], stopped["batches"]) == ("stopped", len(metrics(tmp_path))), output
    result = train(tmp_path, *overrides, f"train.max_batches={stopped['batches'] + 1}")
    assert f"Resuming from batch {stopped['batches']}." in result.err


@pytest.mark.parametrize("fate", ["SIGKILL", "SIGSTOP"], ids=["dead", "hung"])
def test_a_lost_rank_fails_the_job_with_a_message(tmp_path, tiny, fate):
    overrides = [*on_tiny(tiny), "run.timeout=5", "checkpoint.every=2"]
    with Job(tmp_path, *overrides, prepare=partial(hooks.during_batch, 3, fate, 1)) as job:
        wait_until(lambda: not job.ranks[0].is_alive())
        assert job.ranks[0].exitcode == 1
        assert "died, or hung for longer than run.timeout (5 s)" in job.output and "Traceback" not in job.output
    assert "Resuming from batch 2" in train(tmp_path, *overrides).err


def test_a_collective_that_returned_without_its_sum_never_reaches_a_checkpoint(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "checkpoint.every=1"]
    with Job(tmp_path / "run", *overrides, prepare=partial(hooks.skip_the_sum_at, 3)) as job:
        assert job.wait() == [1, 1] and "came back from 1" in job.output
    assert "Resuming from batch 2" in train_on(2, tmp_path / "run", *overrides)
    train_on(2, tmp_path / "whole", *overrides)
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)
