"""Runs every check on every rank, and has rank 0 tell the result."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from pcn_dist.cli.doctor import cluster_checks, engine_checks
from pcn_dist.cli.doctor.findings import Finding
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.errors import InputError, RunError
from pcn_dist.training.experiment.config import Config


def examine(config: Config, with_compiling: bool) -> bool:
    """Whether all is well."""
    try:
        ranks = Ranks(config.run.timeout, config.train.device)
    except (InputError, RunError) as error:
        print(Finding("device" if isinstance(error, InputError) else "ranks", False, str(error)), flush=True)
        return False
    ranks.share_cores(config.train.threads)
    failures = 0
    for name, check in _checks(ranks, config, with_compiling):
        try:
            findings = ranks.from_all(check())
        except RunError as error:
            print(Finding(name, False, str(error)), flush=True)
            return False
        failed = [rank for rank, finding in enumerate(findings) if not finding.passed]
        failures += bool(failed)
        where = (
            f" (rank {failed[0]} on {ranks.hosts[failed[0]]}; {len(failed)} of {ranks.size} ranks)"
            if failed and ranks.size > 1
            else ""
        )
        if ranks.is_main:
            print(f"{findings[failed[0] if failed else 0]}{where}", flush=True)
    if ranks.is_main:
        print(f"{failures} of the checks failed." if failures else "All checks passed.", flush=True)
    ranks.roll_call()
    ranks.leave()
    return not failures


def _checks(ranks: Ranks, config: Config, with_compiling: bool) -> Iterator[tuple[str, Callable[[], Finding]]]:
    yield "device", lambda: cluster_checks.check_device(ranks)
    yield "ranks", lambda: cluster_checks.check_ranks(ranks)
    yield "all-reduce", lambda: cluster_checks.check_bandwidth(ranks)
    for precision in engine_checks.TOLERANCES:
        yield precision, lambda: engine_checks.check_precision(ranks.device, precision)  # noqa: B023 (called at once)
    yield "locking", lambda: cluster_checks.check_locking(ranks, Path(config.run.dir or os.curdir))
    yield "W&B", lambda: cluster_checks.check_wandb(ranks, config.wandb.mode)
    if with_compiling:  # the ranks of a node share a compiler, so one speaks for them
        skipped = Finding("compile", True, "")
        yield "compile", lambda: engine_checks.check_compiling(ranks.device) if ranks.local_rank == 0 else skipped
