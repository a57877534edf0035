"""The command line's grammar and help. Nothing here imports torch, so `--help` is instant."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from pcn_dist.templates import recipes

_TAKE_OVERRIDES = ("train", "resume", "doctor", "cache", "evaluate", "predict", "audit", "generate")
_INPUT_HELP = "an image, a folder of images, an .npy, .npz or .h5, a table, or a text"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    # What is left over is overrides: `key=value`, or `--key=value` as W&B sweep agents pass it.
    arguments, overrides = parser.parse_known_args(argv)
    if overrides and arguments.command not in _TAKE_OVERRIDES:
        parser.error(f"unrecognised arguments: {' '.join(overrides)}")
    arguments.overrides = overrides
    return arguments


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pcn-dist", description="Train predictive coding networks, and use them.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str, reads_run: bool = True) -> argparse.ArgumentParser:
        overrides = "Further arguments of the form key=value override the config.\n\n" * (name in _TAKE_OVERRIDES)
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"{overrides}example:\n  pcn-dist {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if reads_run:
            sub.add_argument("run", metavar="RUN", help="the folder of a training run")
        if reads_run and name != "report":
            sub.add_argument("--checkpoint", metavar="WHICH", help="best, healthy, newest, or a batch's number")
        return sub

    train = command("train", "train a network, or resume its run", "digits train.epochs=5 run.dir=runs/first", False)
    train.add_argument("config", metavar="CONFIG", help=f"a YAML file, or a recipe: {', '.join(recipes())}")
    resume = command(
        "resume",
        "go on from a run's folder, perhaps with other rates or steps; after a divergence, from its last healthy state",
        "runs/first inference.rate=0.02",
    )
    for sub in (train, resume):
        sub.add_argument("--print-run-dir", action="store_true", help="check the config, print run.dir and exit")

    doctor = command("doctor", "check that this machine or allocation can train", "run.dir=runs", False)
    doctor.add_argument("--no-compile", action="store_true", help="leave out the slowest check")

    compare = command("compare", "show the settings that differ between runs, and their scores", "runs/sweep", False)
    compare.add_argument("runs", nargs="+", metavar="RUN", help="a run, or a folder of runs")
    compare.add_argument(
        "-o", "--output", default="comparison.html", metavar="FILE", help="the page of curves (comparison.html)"
    )

    command("evaluate", "print a run's scores on its test data, as JSON", "runs/digits inference.test_steps=100")

    predict = command(
        "predict", "print the class or the targets of each input, as CSV", "runs/digits photos/ --top-k 5"
    )
    predict.add_argument("input", metavar="INPUT", help=_INPUT_HELP)
    predict.add_argument("--top-k", type=_positive, default=3, metavar="K", help="classes to list with scores (3)")

    audit = command("audit", "show what feeding the test label into inference does to the score", "runs/cifar10-paper")
    audit.add_argument("--samples", type=_positive, default=1000, metavar="N", help="test samples to use (1000)")
    audit.add_argument("--json", action="store_true", help="print JSON in place of a table")

    generate = command(
        "generate", "draw classes, reconstructions or completions, or continue a text", "runs/mine --complete photos/"
    )
    what = generate.add_mutually_exclusive_group()
    what.add_argument("--classes", nargs="+", metavar="NAME", help="classes to draw (the default is all of them)")
    what.add_argument("--reconstruct", metavar="INPUT", help=_INPUT_HELP)
    what.add_argument("--complete", metavar="INPUT", help="as --reconstruct, filling in what --mask hides")
    what.add_argument("--prompt", metavar="TEXT", help="a text for a language model to continue")
    generate.add_argument("--tokens", type=_positive, default=200, metavar="N", help="to add to --prompt (200)")
    generate.add_argument("--temperature", type=float, default=1.0, metavar="T", help="of --prompt; 0 is greedy (1)")
    generate.add_argument(
        "--mask", help="the half to hide: top, bottom (default), left or right; or an image, white where hidden"
    )
    generate.add_argument("--samples", type=_positive, default=1, metavar="N", help="to draw of each class (1)")
    generate.add_argument("--seed", type=int, default=0, help="of the samples' noise (0)")
    generate.add_argument(
        "-o", "--output", metavar="FILE", help="a .png, or an .npy for the values (RUN/generated.png)"
    )

    command("report", "write the run's report.html again, even while it trains", "runs/digits")

    export = command("export", "write a run's weights to one file", "runs/cifar10-paper -o paper.pt")
    export.add_argument(
        "-o", "--output", metavar="FILE", help="where to write (RUN/export.safetensors, or RUN/export.pt for paper)"
    )
    export.add_argument(
        "--format",
        choices=("safetensors", "paper"),
        help="paper is the paper's state dict, and the default for a .pt or .pth of the paper's network",
    )

    cache = command(
        "cache", "list the decoded data in the cache, or clear it", "--clear data.cache=/scratch/cache", False
    )
    cache.add_argument("--clear", action="store_true", help="remove it all; it is decoded again when next needed")

    init = command("init", "copy the recipes, launch configs and Slurm scripts into a folder", ".", False)
    init.add_argument("folder", metavar="DIR", help="where to put configs/, launch/ and slurm/")
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a positive whole number, not {text!r}")
    return int(text)
