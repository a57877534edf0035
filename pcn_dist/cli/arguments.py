"""The command line's grammar and help. Nothing here imports torch, so `--help` is instant.

An override is an argument that sets one key of the config: `key=value`, or `--key=value` as W&B's sweep agents pass it.
"""

import argparse
from collections.abc import Sequence
from typing import NoReturn, TypeAlias

from pcn_dist.templates import recipes

_COMMANDS_WITH_OVERRIDES = ("train", "resume", "sweep", "doctor", "cache", "evaluate", "predict", "audit", "generate")
_INPUT_HELP = "an image, a folder of images, an .npy, .npz or .h5, a table, or a text"

_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line. The arguments that the command does not declare are returned as `overrides`."""
    parser = build_parser()
    arguments, overrides = parser.parse_known_args(argv)
    if overrides and arguments.command not in _COMMANDS_WITH_OVERRIDES:
        parser.error(f"unrecognised arguments: {' '.join(overrides)}")
    arguments.overrides = overrides
    return arguments


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(prog="pcn-dist", description="Train predictive coding networks, and use them.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_train(commands)
    _add_resume(commands)
    _add_sweep(commands)
    _add_compare(commands)
    _add_doctor(commands)
    _add_evaluate(commands)
    _add_predict(commands)
    _add_audit(commands)
    _add_generate(commands)
    _add_report(commands)
    _add_export(commands)
    _add_cache(commands)
    _add_init(commands)
    return parser


def _add_train(commands: _Commands) -> None:
    parser = _new_command(
        commands, "train", "train a network, or resume its run", example="digits train.epochs=5 run.dir=runs/first"
    )
    _takes_config(parser)
    _takes_print_run_dir(parser)


def _add_resume(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "resume",
        "go on from a run's folder, perhaps with other rates or steps; after a divergence, from its last healthy state",
        example="runs/first inference.rate=0.02",
    )
    _takes_run_and_checkpoint(parser)
    _takes_print_run_dir(parser)


def _add_doctor(commands: _Commands) -> None:
    parser = _new_command(commands, "doctor", "check that this machine or allocation can train", example="run.dir=runs")
    parser.add_argument("--no-compile", action="store_true", help="leave out the slowest check")


def _add_sweep(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "sweep",
        "train every combination of values that are listed with commas; run again, it does only what is left",
        example="digits learning.rate=0.003,0.01 run.seed=0,1,2 run.dir=runs/rates --baseline",
    )
    _takes_config(parser)
    parser.add_argument("--baseline", action="store_true", help="add backprop, for each setting that matters to it")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=_positive, metavar="N", help="runs at a time (one for each GPU, or else 1)")
    where.add_argument("--sets", metavar="FILE", help="train nothing, and write the lines for slurm/sweep.sbatch")


def _add_compare(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "compare",
        "show runs' scores over seeds, beside backprop's",
        example="runs/rates --latex table.tex --figures figures",
    )
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run, or a folder of runs")
    parser.add_argument(
        "-o", "--output", default="comparison.html", metavar="FILE", help="the page of figures (comparison.html)"
    )
    parser.add_argument("--csv", metavar="FILE", help="write the table as CSV, unrounded")
    parser.add_argument("--latex", metavar="FILE", help="write the table as a LaTeX tabular")
    parser.add_argument("--figures", metavar="FOLDER", help="write each figure as a PDF and a PNG")
    parser.add_argument("--against", metavar="KEY", help="the key to plot the score over (each that is a number)")


def _add_evaluate(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "evaluate",
        "print a run's scores on its test data, as JSON",
        example="runs/digits inference.test_steps=100",
    )
    _takes_run_and_checkpoint(parser)


def _add_predict(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "predict",
        "print the class or the targets of each input, as CSV",
        example="runs/digits photos/ --top-k 5",
    )
    _takes_run_and_checkpoint(parser)
    parser.add_argument("input", metavar="INPUT", help=_INPUT_HELP)
    parser.add_argument("--top-k", type=_positive, default=3, metavar="K", help="classes to list with scores (3)")


def _add_audit(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "audit",
        "show what feeding the test label into inference does to the score",
        example="runs/cifar10-paper",
    )
    _takes_run_and_checkpoint(parser)
    parser.add_argument("--samples", type=_positive, default=1000, metavar="N", help="test samples to use (1000)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")


def _add_generate(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "generate",
        "draw classes, reconstructions or completions, or continue a text",
        example="runs/mine --complete photos/",
    )
    _takes_run_and_checkpoint(parser)
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--classes", nargs="+", metavar="NAME", help="classes to draw (the default is all of them)")
    task.add_argument("--reconstruct", metavar="INPUT", help=_INPUT_HELP)
    task.add_argument("--complete", metavar="INPUT", help="as --reconstruct, filling in what --mask hides")
    task.add_argument("--prompt", metavar="TEXT", help="a text for a language model to continue")
    parser.add_argument("--tokens", type=_positive, default=200, metavar="N", help="the most to add to --prompt (200)")
    parser.add_argument("--temperature", type=float, default=1.0, metavar="T", help="of --prompt; 0 is greedy (1)")
    parser.add_argument("--top-k", type=_positive, metavar="K", help="draw only from the K likeliest tokens")
    parser.add_argument(
        "--top-p", type=float, metavar="P", help="draw only from the fewest likeliest tokens that add up to P"
    )
    parser.add_argument(
        "--mask", help="the half to hide: top, bottom (default), left or right; or an image, white where hidden"
    )
    parser.add_argument("--samples", type=_positive, default=1, metavar="N", help="to draw of each class (1)")
    parser.add_argument("--seed", type=int, default=0, help="of the samples' noise (0)")
    parser.add_argument("-o", "--output", metavar="FILE", help="a .png, or an .npy for the values (RUN/generated.png)")


def _add_report(commands: _Commands) -> None:
    parser = _new_command(
        commands, "report", "write the run's report.html again, even while it trains", example="runs/digits"
    )
    _takes_run(parser)


def _add_export(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "export",
        "write a run's weights to one file, or a pretrained model's to a folder",
        example="runs/cifar10-paper -o paper.pt",
    )
    _takes_run_and_checkpoint(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="PATH",
        help="a file (RUN/export.safetensors, or RUN/export.pt for paper), or a folder for from_pretrained",
    )
    parser.add_argument(
        "--format",
        choices=("safetensors", "paper"),
        help="paper is the paper's state dict, and the default for a .pt or .pth of the paper's network",
    )
    parser.add_argument("--merge", action="store_true", help="write a LoRA run as a whole model, and not as adapters")


def _add_cache(commands: _Commands) -> None:
    parser = _new_command(
        commands,
        "cache",
        "list the decoded data in the cache, or clear it",
        example="--clear data.cache=/scratch/cache",
    )
    parser.add_argument("--clear", action="store_true", help="remove it all; it is decoded again when next needed")


def _add_init(commands: _Commands) -> None:
    parser = _new_command(
        commands, "init", "copy the recipes, launch configs and Slurm scripts into a folder", example="."
    )
    parser.add_argument("folder", metavar="DIR", help="where to put configs/, launch/, slurm/ and digit.png")


# What the commands share.


def _new_command(commands: _Commands, name: str, summary: str, *, example: str) -> _Parser:
    """Add a command, and return its parser. `example` is the arguments of one call, to end its help with."""
    epilog = f"example:\n  pcn-dist {name} {example}"
    if name in _COMMANDS_WITH_OVERRIDES:
        epilog = f"Further arguments of the form key=value override the config.\n\n{epilog}"
    return commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _takes_config(parser: _Parser) -> None:
    parser.add_argument("config", metavar="CONFIG", help=f"a YAML file, or a recipe: {', '.join(recipes())}")


def _takes_run(parser: _Parser) -> None:
    parser.add_argument("run", metavar="RUN", help="the folder of a training run")


def _takes_run_and_checkpoint(parser: _Parser) -> None:
    _takes_run(parser)
    parser.add_argument("--checkpoint", metavar="WHICH", help="best, healthy, newest, or a batch's number")


def _takes_print_run_dir(parser: _Parser) -> None:
    parser.add_argument("--print-run-dir", action="store_true", help="check the config, print run.dir and exit")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a positive whole number, not {text!r}")
    return int(text)
