"""The doctor's check of FSDP2 and a sharded checkpoint, on real ranks."""

import os
from functools import partial

import pytest
from torch.distributed.fsdp import FSDPModule

from pcn_dist.cli.doctor.sharding_check import check_sharding
from pcn_dist.distributed.ranks import Ranks
from tests.support.processes import Job


def check_in_place_of_training(folder, fault):
    if fault == "averages":
        FSDPModule.set_gradient_divide_factor = lambda module, factor: None
    ranks = Ranks()
    own_folder = folder / str(ranks.rank) if fault == "no shared folder" else folder
    own_folder.mkdir(exist_ok=True)
    print(check_sharding(ranks, own_folder / "run"), flush=True)
    ranks.roll_call()
    os._exit(0)


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        (None, "ok    fsdp"),
        ("averages", "gradients are off"),
        ("no shared folder", "does not see what the others write"),
    ],
)
def test_two_ranks_pass_unless_the_sum_or_the_folder_is_wrong(tmp_path, fault, finding):
    with Job(tmp_path, prepare=partial(check_in_place_of_training, tmp_path, fault)) as job:
        assert job.wait() == [0, 0] and job.output.count(finding) == 2, job.output
    assert not list(tmp_path.rglob(".doctor-*"))
