"""`analyze` and `curves`."""

import argparse
import os
from dataclasses import fields

from verl_pepo.cli.arguments import user_path
from verl_pepo.cli.evaluation import add_options
from verl_pepo.network import NO_TELEMETRY
from verl_pepo.terminal_text import printable


def add_commands(commands: argparse._SubParsersAction) -> None:
    _add_analyze(
        commands.add_parser("analyze", help="the token report: VS, entropy and weights of a model's responses")
    )

    curves = commands.add_parser("curves", help="plot the reward, length, VS and entropy of one run or several")
    curves.add_argument("runs", type=user_path, nargs="+", metavar="RUN", help="a run's folder, even while it trains")
    curves.add_argument("--out", type=user_path, metavar="DIR", required=True, help="new, empty, or earlier curves")
    curves.set_defaults(run=_curves)


def _add_analyze(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, help="a Hugging Face folder or hub id, a run, or a checkpoint")
    parser.add_argument("--data", type=user_path, metavar="FILE", required=True, help="a Parquet file from prepare")
    parser.add_argument("--out", type=user_path, metavar="DIR", required=True, help="new, empty, or one to resume")
    parser.add_argument(
        "--replies", dest="responses", type=user_path, metavar="FILE", help="those that eval saved, instead of sampling"
    )
    parser.add_argument("--limit", type=int, metavar="N", help="only the first N questions")
    parser.add_argument("--samples", type=int, metavar="N", help="responses to a question (default: 8)")
    parser.add_argument("--max-tokens", type=int, metavar="N", help="of a response (default: the run's, or eval's)")
    add_options(parser, "tools", "processor_kwargs")
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="OVERRIDE",
        help="in place of the run's: algorithm=NAME, algorithm.pepo.alpha=0.1",
    )
    parser.set_defaults(run=_analyze)


def _analyze(args: argparse.Namespace) -> None:
    os.environ.update(NO_TELEMETRY)
    from verl_pepo.analysis.options import AnalyzeOptions

    options = AnalyzeOptions(**{field.name: getattr(args, field.name) for field in fields(AnalyzeOptions)})
    from verl_pepo.analysis.analyze import analyze

    print(printable(str(analyze(args.model, args.data, args.out, options))))


def _curves(args: argparse.Namespace) -> None:
    from verl_pepo.analysis.curves import write_curves

    print(printable(str(write_curves(args.runs, args.out))))
