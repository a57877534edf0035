"""Finding a checkpoint by its name."""

import pytest

from pcn_dist.errors import InputError
from pcn_dist.runs.checkpoints import Checkpoints


@pytest.mark.parametrize("name", ["best", "BEST", "Best"])
def test_a_missing_best_checkpoint_gets_its_hint_in_any_case(tmp_path, name):
    with pytest.raises(InputError, match=r"Only a run with checkpoint\.best has a best one"):
        Checkpoints(tmp_path).named(name)
