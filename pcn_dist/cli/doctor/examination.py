"""Runs every check on every rank (every process of the job), and has rank 0 print the results."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from pcn_dist.cli.doctor import cluster_checks, engine_checks, loss_check, sharding_check
from pcn_dist.cli.doctor.findings import Finding
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.precision import preferred_precision
from pcn_dist.errors import InputError, RunError
from pcn_dist.numerics.products import Precision
from pcn_dist.training.experiment.config import Config

_LARGE_MODEL_MULTIPLY_ADDS = 10**9  # for each sample


def examine(config: Config, *, with_compiling: bool) -> bool:
    """Print a line for each check, and return whether all passed. The check of compiling is by far the slowest."""
    try:
        ranks = Ranks(config.run.timeout, config.train.device)
    except InputError as error:
        _print_error("device", error)
        return False
    except RunError as error:
        _print_error("ranks", error)
        return False
    ranks.share_cores(config.train.threads)

    failures = 0
    for name, check in _checks(ranks, config, with_compiling=with_compiling).items():
        try:
            findings = ranks.from_all(check())
        except RunError as error:  # a rank is lost, so no further check can run
            _print_error(name, error)
            return False
        if not all(finding.passed for finding in findings):
            failures += 1
        if ranks.is_main:
            print(_one_line(findings, ranks.hosts), flush=True)

    if ranks.is_main:
        print(f"{failures} of the checks failed." if failures else "All checks passed.", flush=True)
    # No rank leaves before all have come this far.
    ranks.roll_call()
    ranks.leave()
    return failures == 0


def _checks(ranks: Ranks, config: Config, *, with_compiling: bool) -> dict[str, Callable[[], Finding]]:
    """Return the checks by name, in the order in which they run."""
    checks: dict[str, Callable[[], Finding]] = {
        "device": partial(cluster_checks.check_device, ranks),
        "ranks": partial(cluster_checks.check_ranks, ranks),
        "all-reduce": partial(cluster_checks.check_bandwidth, ranks),
    }
    for precision in engine_checks.TOLERANCES:
        checks[precision] = partial(engine_checks.check_precision, ranks.device, precision)
    checks["loss"] = partial(loss_check.check_loss, ranks.device, _chosen_precision(ranks, config))
    run_dir = Path(config.run.dir or os.curdir)
    checks["locking"] = partial(cluster_checks.check_locking, ranks, run_dir)
    if ranks.size > 1:
        checks["neighbours"] = partial(cluster_checks.check_neighbours, ranks)
        checks["fsdp"] = partial(sharding_check.check_sharding, ranks, run_dir)
    checks["W&B"] = partial(cluster_checks.check_wandb, ranks, config.wandb.mode)
    if with_compiling:
        checks["compile"] = partial(_check_compiling_once_a_node, ranks)
    return checks


def _chosen_precision(ranks: Ranks, config: Config) -> Precision:
    """Return the precision in which a new run of a large model would train."""
    if config.train.precision != "auto":
        return config.train.precision
    return preferred_precision(ranks, _LARGE_MODEL_MULTIPLY_ADDS)


def _check_compiling_once_a_node(ranks: Ranks) -> Finding:
    if ranks.local_rank != 0:  # the ranks of a node share a compiler, so the first speaks for them
        return Finding("compile", passed=True, text="")
    return engine_checks.check_compiling(ranks.device)


def _one_line(findings: Sequence[Finding], hosts: Sequence[str]) -> str:
    """Sum up every rank's finding of one check: as the first that failed, or else as rank 0's."""
    failed_ranks = [rank for rank, finding in enumerate(findings) if not finding.passed]
    if not failed_ranks or len(findings) == 1:
        return str(findings[0])
    first = failed_ranks[0]
    return f"{findings[first]} (rank {first} on {hosts[first]}; {len(failed_ranks)} of {len(findings)} ranks)"


def _print_error(check: str, error: Exception) -> None:
    print(Finding(check, passed=False, text=str(error)), flush=True)
