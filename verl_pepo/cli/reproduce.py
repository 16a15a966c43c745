"""`reproduce`."""

import argparse
import os
import shlex
from functools import partial

from verl_pepo.cli.arguments import Parser, user_path
from verl_pepo.errors import UserError
from verl_pepo.evaluation.options import EvalOptions
from verl_pepo.network import NO_TELEMETRY
from verl_pepo.reproduce.tables import TABLES


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Must be called after adding `eval`, whose parser reads --eval-args."""
    parser = commands.add_parser("reproduce", help="prepare, train and evaluate a table of the paper")
    parser.add_argument("table", choices=list(TABLES), metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument(
        "overrides", nargs="*", default=[], metavar="OVERRIDE", help="as for train; model= chooses one backbone"
    )
    parser.add_argument("--row", action="append", default=[], metavar="NAME", help="repeatable (default: every row)")
    parser.add_argument(
        "--out",
        type=user_path,
        default="runs/reproduce",
        metavar="DIR",
        help="new, or to resume; tables can share one (default: runs/reproduce)",
    )
    parser.add_argument(
        "--source",
        action="append",
        default=[],
        metavar="DATASET=PATH",
        help="repeatable: a dataset's files or hub id, as for prepare (default: its copy on the hub)",
    )
    parser.add_argument("--eval-args", default="", metavar="TEXT", help="options for eval, such as '--limit 100'")
    parser.add_argument("--dry-run", action="store_true", help="list the remaining steps and the disk that they need")
    parser.add_argument("--submit", metavar="URL", help="run as a job on the Ray cluster with this dashboard")
    parser.set_defaults(run=partial(_reproduce, commands.choices["eval"]))


def _reproduce(eval_parser: Parser, args: argparse.Namespace) -> None:
    os.environ.update(NO_TELEMETRY)
    if args.submit is not None and not args.submit.startswith(("http://", "https://")):
        raise UserError(f"--submit is '{args.submit}'. Give the cluster's dashboard, such as http://127.0.0.1:8265.")
    if args.submit and not args.out.is_absolute():
        raise UserError("With --submit, --out must be an absolute path on storage that all nodes share.")
    sources, evaluation = _sources(args.source), _evaluation(eval_parser, args.eval_args)
    from verl_pepo.reproduce import steps
    from verl_pepo.reproduce.request import TableRequest

    request = TableRequest(args.table, args.out, args.row, args.overrides, sources, *evaluation)
    if args.dry_run:
        steps.dry_run(request, args.submit)
    elif args.submit:
        steps.submit(request, args.submit)
    else:
        steps.reproduce(request)


def _sources(given: list[str]) -> dict[str, str]:
    sources: dict[str, str] = {}
    for text in given:
        dataset, _, source = text.partition("=")
        if not source:
            raise UserError(f"--source is '{text}'. Write DATASET=PATH, such as fgvc_aircraft=downloads/aircraft.")
        if sources.setdefault(dataset, source) != source:
            raise UserError(f"--source names {dataset} twice. Keep one.")
    return sources


def _evaluation(parser: Parser, text: str) -> tuple[list[str], EvalOptions]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise UserError(f"Cannot split --eval-args into words: {error}. Check its quotes.") from None
    our_words = ["MODEL", "--benchmark=NAME", "--data=DATA", "--out=OUT", "--rule=published"]
    ours = parser.parse_args(our_words)
    args, unknown = parser.parse_known_args([*our_words, *words])
    if unknown:
        raise UserError(f"`eval` does not take {shlex.join(unknown)}. Correct --eval-args.")
    if fixed := [name for name in ("benchmark", "data", "out") if getattr(args, name) != getattr(ours, name)]:
        raise UserError(f"`reproduce` sets --{fixed[0]} for each evaluation. Take it out of --eval-args.")
    parser.refuse_repeats(parser.parse_args(["MODEL", "--benchmark=NAME", *words]))
    return words, EvalOptions.among(vars(args))
