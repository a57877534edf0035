import numpy as np
import pytest

from pcn_dist.runs.checkpoints import Health
from pcn_dist.training.health import HealthCheck
from tests.training.test_way_back import experiment_of, metrics_of


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (1, 5, "raised the energy from 1 to 5"),
        (-1, 5, "raised the energy from -1 to 5"),
        (-1, -5, "ran away under the negative nudge: the energy fell from -1 to -5"),
    ],
)
def test_a_warning_gives_the_energies_with_their_signs_and_says_which_way_they_went(said, before, after, words):
    check = HealthCheck(experiment_of(["learning.nudging=centred", "learning.nudged=loss"]))
    metrics = metrics_of(np.array([[before], [after]], float))._replace(losses=[1.0, 1.0])
    assert check(Health(), 1, metrics, 0).raised == 1
    assert words in said.text
    assert ("raised" in said.text) == (after > before)
