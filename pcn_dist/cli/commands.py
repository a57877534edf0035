"""What each command does. `main` calls the function that has the command's name, with the parsed arguments.

Each function imports what it needs, because torch takes seconds to load and some commands do without it.
"""

import json
import logging
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from pcn_dist.errors import InputError
from pcn_dist.training.stopping import ProcessStopper

if TYPE_CHECKING:
    from pcn_dist.api.stored_run import StoredRun

# The doctor's own defaults: the folder in which it tries a lock, and a short wait for a rank that does not answer.
_DOCTOR_CONFIG = {"run": {"dir": "runs", "timeout": 60}}

log = logging.getLogger(__name__)


def train(arguments: Namespace) -> None:
    """Train from a config, going on from the last checkpoint if its run.dir has one."""
    _run_job(arguments, is_resume=False)


def resume(arguments: Namespace) -> None:
    """Go on from a run's folder, with the config that is stored there."""
    _run_job(arguments, is_resume=True)


def doctor(arguments: Namespace) -> int:
    """Check that this machine or allocation can train, and return the exit status."""
    from pcn_dist.cli.doctor.examination import examine
    from pcn_dist.distributed.hardware import tune_process
    from pcn_dist.training.experiment.config_files import config_for_training

    tune_process()
    config = config_for_training(_DOCTOR_CONFIG, arguments.overrides)
    all_passed = examine(config, with_compiling=not arguments.no_compile)
    return 0 if all_passed else 1


def sweep(arguments: Namespace) -> int:
    """Train the runs of a grid, or write them down for Slurm, and return the exit status."""
    from pcn_dist.cli.sweep.jobs import run_sweep
    from pcn_dist.cli.sweep.plan import Plan

    plan = Plan(arguments.config, arguments.overrides, with_baseline=arguments.baseline)
    if arguments.sets:
        command = plan.write_sets(Path(arguments.sets).expanduser())
        log.info(f"Wrote {len(plan.trials)} sets to {arguments.sets}. Submit them with your usual flags:")
        print(command)
        return 0
    has_gone_well = run_sweep(plan, arguments.jobs)
    return 0 if has_gone_well else 1


def compare(arguments: Namespace) -> None:
    """Print a table of several runs, and write a page of figures and any other files that are asked for."""
    from pcn_dist.cli.comparing import compare_runs, write_files
    from pcn_dist.runs.report.comparison_tables import as_markdown, notes

    output = Path(arguments.output)
    if output.suffix.lower() not in (".html", ".htm") or not output.parent.is_dir():
        raise InputError(f"The output {output} must be an .html in a folder that exists.")
    comparison = compare_runs(arguments.runs)
    print(as_markdown(comparison), flush=True)
    log.info("\n".join(notes(comparison)))
    given = {"csv": arguments.csv, "latex": arguments.latex, "figures": arguments.figures}
    paths = {name: Path(path).expanduser() for name, path in given.items() if path}
    write_files(comparison, output, arguments.against, **paths)
    log.info(f"Wrote {', '.join(map(str, [output, *paths.values()]))}")


def cache(arguments: Namespace) -> None:
    """List or clear the cache of decoded data."""
    from pcn_dist.cli.cache_listing import show_cache
    from pcn_dist.training.experiment.config_files import config_for_training

    config = config_for_training({}, arguments.overrides)
    show_cache(config.data.cache_folder, sys.stdout, clear=arguments.clear)


def evaluate(arguments: Namespace) -> None:
    """Print a run's scores on its test data, as JSON."""
    from pcn_dist.api.answers import test_scores

    scores = test_scores(_open_run(arguments))
    print(json.dumps(scores, indent=2))


def predict(arguments: Namespace) -> None:
    """Print a run's predictions for new inputs, as CSV."""
    from pcn_dist.cli.prediction_csv import write_predictions

    write_predictions(_open_run(arguments), Path(arguments.input), arguments.top_k, sys.stdout)


def audit(arguments: Namespace) -> None:
    """Print what feeding the test label into inference does to a run's score."""
    from pcn_dist.cli.audit import audit_run

    result = audit_run(_open_run(arguments), arguments.samples)
    if arguments.json:
        print(json.dumps(result.as_dict(), indent=2))
    else:
        print(result.as_text())


def generate(arguments: Namespace) -> None:
    """Continue a text, or draw classes, reconstructions or completions."""
    if arguments.mask and not arguments.complete:
        raise InputError("--mask goes with --complete.")
    if arguments.prompt is None and (arguments.top_k, arguments.top_p) != (None, None):
        raise InputError("--top-k and --top-p go with --prompt.")
    if arguments.prompt is not None:
        _continue_prompt(arguments)
    else:
        _draw(arguments)


def report(arguments: Namespace) -> None:
    """Write a run's report.html again, and print its path."""
    from pcn_dist.runs.folder import RunFolder
    from pcn_dist.runs.report.page import write_report

    folder = RunFolder.existing(arguments.run)
    write_report(folder, folder.read_summary())
    print(folder.report)


def export(arguments: Namespace) -> None:
    """Write a run's weights to a file or a folder, and print its path."""
    import torch

    from pcn_dist.api.stored_run import open_run
    from pcn_dist.cli.export import export_weights

    host = torch.device("cpu")  # no one GPU may hold the model
    run = open_run(arguments.run, arguments.overrides, checkpoint=arguments.checkpoint, device=host)
    output = Path(arguments.output) if arguments.output else None
    print(export_weights(run, output, arguments.format, merge=arguments.merge))


def init(arguments: Namespace) -> None:
    """Copy the shipped recipes, launch configs and Slurm scripts into a folder."""
    from pcn_dist.templates import copy_templates

    copied, kept = copy_templates(Path(arguments.folder))
    for path in kept:
        log.warning(f"Kept {path}, which differs from the shipped file.")
    log.info(f"Copied {len(copied)} files into {Path(arguments.folder).resolve()}")


def _run_job(arguments: Namespace, *, is_resume: bool) -> None:
    # The stopper turns a signal into a clean stop. It comes before the slow imports, to catch one during them too.
    with ProcessStopper() as stopper:
        from pcn_dist.distributed.hardware import return_freed_memory, tune_process
        from pcn_dist.training.experiment.config_files import config_for_resuming, config_for_training

        tune_process()
        if is_resume:
            config = config_for_resuming(arguments.run, arguments.overrides)
        else:
            config = config_for_training(arguments.config, arguments.overrides)
        if arguments.print_run_dir:
            print(config.run.dir)
            return

        from pcn_dist.distributed.ranks import Ranks
        from pcn_dist.training.job import Job
        from pcn_dist.training.resuming import Resume

        ranks = Ranks(config.run.timeout, config.train.device)
        ranks.share_cores(config.train.threads)
        if config.learning.sync == "fsdp" and not config.learning.keep_gathered and ranks.size > 1:
            return_freed_memory()  # gathering and freeing blocks would otherwise leave the heap full of holes
        resume_request = Resume(arguments.checkpoint) if is_resume else None
        Job(config, ranks, stopper, resume_request).run()
        ranks.leave()


def _continue_prompt(arguments: Namespace) -> None:
    from pcn_dist.api.language import continuations
    from pcn_dist.api.sampling import Sampling

    if arguments.output:
        raise InputError("--prompt prints its text, so it takes no --output.")
    top_p = 1.0 if arguments.top_p is None else arguments.top_p
    sampling = Sampling(arguments.temperature, arguments.top_k, top_p)
    run = _open_run(arguments)
    texts = continuations(run, arguments.prompt, arguments.tokens, sampling, arguments.samples, arguments.seed)
    print("\n---\n".join(texts))


def _draw(arguments: Namespace) -> None:
    from pcn_dist.cli import drawing

    output = Path(arguments.output or Path(arguments.run, "generated.png"))
    drawing.check_output(output)
    run = _open_run(arguments)
    if arguments.complete:
        drawing.draw_completions(run, Path(arguments.complete), arguments.mask or "bottom", output)
    elif arguments.reconstruct:
        drawing.draw_reconstructions(run, Path(arguments.reconstruct), output)
    else:
        drawing.draw_classes(run, arguments.classes, arguments.samples, arguments.seed, output)
    print(output)


def _open_run(arguments: Namespace) -> "StoredRun":
    """Load the model of the run and checkpoint that the arguments name."""
    from pcn_dist.api.stored_run import open_run
    from pcn_dist.distributed.hardware import tune_process

    tune_process()
    return open_run(arguments.run, arguments.overrides, checkpoint=arguments.checkpoint)
