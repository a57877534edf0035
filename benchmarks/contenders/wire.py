"""One bare all-reduce of a buffer the size of the workload's weights."""

import torch

from benchmarks.contenders.in_torch import wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.contenders.step import joined_ranks
from benchmarks.workloads import Workload


def prepare(workload: Workload, options: list[str]) -> Run:
    ranks = joined_ranks()
    buffer = torch.zeros(sum(weight.size for weight in workload.arrays()[3]), device=ranks.device)
    return lambda batches: (timed(batches, lambda: ranks.sum(buffer), wait_for_device), [])


if __name__ == "__main__":
    serve(prepare)
