"""What each command does. Each imports what it needs, since torch takes seconds to load."""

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

log = logging.getLogger(__name__)


def train(arguments: Namespace) -> None:
    """Also `resume`."""
    with ProcessStopper() as stopper:
        from pcn_dist.distributed import hardware
        from pcn_dist.training.experiment.config_files import config_for_resuming, config_for_training

        hardware.tune_process()
        is_resume = arguments.command == "resume"
        config = (
            config_for_resuming(arguments.run, arguments.overrides)
            if is_resume
            else config_for_training(arguments.config, arguments.overrides)
        )
        if arguments.print_run_dir:
            print(config.run.dir)
            return
        from pcn_dist.distributed.ranks import Ranks
        from pcn_dist.training.job import Job
        from pcn_dist.training.resuming import Resume

        ranks = Ranks(config.run.timeout, config.train.device)
        ranks.share_cores(config.train.threads)
        Job(config, ranks, stopper, Resume(arguments.checkpoint) if is_resume else None).run()
        ranks.leave()


resume = train


def doctor(arguments: Namespace) -> int:
    from pcn_dist.cli.doctor.examination import examine
    from pcn_dist.distributed.hardware import tune_process
    from pcn_dist.training.experiment.config_files import config_for_training

    tune_process()
    config = config_for_training({"run": {"dir": "runs", "timeout": 60}}, arguments.overrides)
    return 0 if examine(config, not arguments.no_compile) else 1


def compare(arguments: Namespace) -> None:
    from pcn_dist.cli.comparing import compare

    output = Path(arguments.output)
    if output.suffix.lower() not in (".html", ".htm") or not output.parent.is_dir():
        raise InputError(f"The output {output} must be an .html in a folder that exists.")
    comparison = compare(arguments.runs)
    print(comparison.as_text(), flush=True)
    comparison.write_page(output)
    log.info(f"The curves are in {output}.")


def cache(arguments: Namespace) -> None:
    from pcn_dist.cli.cache_listing import show_cache
    from pcn_dist.training.experiment.config_files import config_for_training

    show_cache(config_for_training({}, arguments.overrides).data.cache_folder, arguments.clear, sys.stdout)


def evaluate(arguments: Namespace) -> None:
    from pcn_dist.api.answers import test_scores

    print(json.dumps(test_scores(_open(arguments)), indent=2))


def predict(arguments: Namespace) -> None:
    from pcn_dist.cli.prediction_csv import write_predictions

    write_predictions(_open(arguments), Path(arguments.input), arguments.top_k, sys.stdout)


def audit(arguments: Namespace) -> None:
    from pcn_dist.cli.audit import audit_run

    result = audit_run(_open(arguments), arguments.samples)
    print(json.dumps(result.as_dict(), indent=2) if arguments.json else result.as_text())


def generate(arguments: Namespace) -> None:
    from pcn_dist.cli import drawing

    if arguments.mask and not arguments.complete:
        raise InputError("--mask goes with --complete.")
    if arguments.prompt is not None:
        from pcn_dist.api.language import continuations

        if arguments.output:
            raise InputError("--prompt prints its text, so it takes no --output.")
        options = (arguments.tokens, arguments.temperature, arguments.samples, arguments.seed)
        print(*continuations(_open(arguments), arguments.prompt, *options), sep="\n---\n")
        return
    output = drawing.check_output(Path(arguments.output or Path(arguments.run, "generated.png")))
    run = _open(arguments)
    if arguments.complete:
        drawing.draw_completions(run, Path(arguments.complete), arguments.mask or "bottom", output)
    elif arguments.reconstruct:
        drawing.draw_reconstructions(run, Path(arguments.reconstruct), output)
    else:
        drawing.draw_classes(run, arguments.classes, arguments.samples, arguments.seed, output)
    print(output)


def report(arguments: Namespace) -> None:
    from pcn_dist.runs.folder import RunFolder
    from pcn_dist.runs.report.page import write_report

    folder = RunFolder.existing(arguments.run)
    write_report(folder, folder.read_summary())
    print(folder.report)


def export(arguments: Namespace) -> None:
    from pcn_dist.cli.export import export_weights

    print(export_weights(_open(arguments), arguments.output and Path(arguments.output), arguments.format))


def init(arguments: Namespace) -> None:
    from pcn_dist.templates import copy_templates

    copied, kept = copy_templates(Path(arguments.folder))
    for path in kept:
        log.warning(f"Kept {path}, which differs from the shipped file.")
    log.info(f"Copied {len(copied)} files into {arguments.folder}.")


def _open(arguments: Namespace) -> "StoredRun":
    from pcn_dist.api.stored_run import open_run
    from pcn_dist.distributed.hardware import tune_process

    tune_process()
    return open_run(arguments.run, arguments.overrides, checkpoint=arguments.checkpoint)
