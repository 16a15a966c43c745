"""`eval`, `score`, `compare` and `export`."""

import argparse
import os
from dataclasses import fields
from typing import Any, get_args

from verl_pepo.cli.arguments import json_object, user_path
from verl_pepo.evaluation.benchmarks import PROTOCOLS, SUITES
from verl_pepo.evaluation.options import EvalOptions
from verl_pepo.network import NO_TELEMETRY
from verl_pepo.rewards.coordinates import KINDS

_DTYPES = ["float32", "bfloat16"]
_PARSING: dict[object, dict[str, Any]] = {  # by an option's type
    int | None: {"type": int, "metavar": "N"},
    float | None: {"type": float},
    list[str] | None: {"action": "append", "metavar": "TOOL"},
    dict[str, Any] | None: {"type": json_object, "metavar": "JSON"},
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    _add_eval(commands.add_parser("eval", help="sample from a model and score it under each benchmark's protocol"))
    _add_score(commands.add_parser("score", help="grade saved responses, without a model"))

    compare = commands.add_parser("compare", help="the difference between two evaluations, with a paired interval")
    compare.add_argument("baseline", type=user_path, metavar="BASELINE", help="a folder of eval, or a graded file")
    compare.add_argument("other", type=user_path, metavar="OTHER", help="the same for the other model")
    compare.add_argument(
        "--allow-differences", action="store_true", help="compare although the sides saw other images or prompts"
    )
    compare.set_defaults(run=_compare)

    export = commands.add_parser("export", help="write a checkpoint, full or LoRA, as a Hugging Face folder")
    export.add_argument("checkpoint", metavar="CHECKPOINT", help="a global_step_N folder, or a run for its latest")
    export.add_argument("--out", type=user_path, metavar="DIR", required=True, help="a new folder")
    export.add_argument("--dtype", choices=_DTYPES, default="float32", help="default: float32, which loses nothing")
    export.set_defaults(run=_export)


def _add_eval(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a Hugging Face folder or hub id, a run, or a checkpoint")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument(
        "--benchmark", action="append", metavar="NAME[:SPLIT]", help=f"repeatable: {', '.join(PROTOCOLS)}"
    )
    which.add_argument("--suite", choices=list(SUITES), help="the benchmarks of one of the paper's tables")
    parser.add_argument("--data", type=user_path, default="data", metavar="PATH", help="prepared data (default: data)")
    parser.add_argument("--out", type=user_path, metavar="DIR", help="new, or to resume (default: runs/eval-MODEL)")
    add_options(parser, "limit", "tools", "rule", "processor_kwargs")
    protocol = parser.add_argument_group("to depart from the paper's protocol")
    add_options(protocol, "samples", "temperature", "max_tokens", "seed")
    add_options(parser.add_argument_group("engine"), "backend", "dtype", "batch_size", "vllm_kwargs")
    parser.set_defaults(run=_eval)


def _add_score(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=user_path, metavar="FILE", help="JSON or JSON Lines with response and answer")
    parser.add_argument("--benchmark", metavar="NAME", required=True, help=", ".join(PROTOCOLS))
    parser.add_argument("--out", type=user_path, metavar="FILE", help="the same rows, with extracted and correct")
    parser.add_argument("--overwrite", action="store_true", help="replace --out if it exists")
    parser.add_argument("--encoding", metavar="NAME", help="for a file that is not Unicode, such as cp1252")
    parser.add_argument("--coordinates", choices=KINDS, help="the units of boxes (default: box_scale, else pixels)")
    parser.add_argument("--model", metavar="MODEL", help="for resized: the model whose processor did the resizing")
    add_options(parser, "rule", "processor_kwargs")
    parser.set_defaults(run=_score)


def add_options(parser: argparse._ActionsContainer, *names: str) -> None:
    """Adds a flag for each of these `EvalOptions`. One whose type is a `Literal` offers its values."""
    for field in fields(EvalOptions):
        if field.name in names:
            parsing = _PARSING.get(field.type) or {"choices": [value for value in get_args(field.type) if value]}
            flag = EvalOptions.key_of(field.name)
            parser.add_argument(flag, default=field.default, help=field.metadata["help"], **parsing)


def _eval(args: argparse.Namespace) -> None:
    os.environ.update(NO_TELEMETRY)
    options = EvalOptions.among(vars(args))
    from verl_pepo.evaluation.evaluate import evaluate

    evaluate(args.model, args.benchmark or SUITES[args.suite], args.data, args.out, options)


def _score(args: argparse.Namespace) -> None:
    os.environ.update(NO_TELEMETRY)
    from verl_pepo.evaluation.score import score

    names = ("rule", "coordinates", "model", "processor_kwargs", "encoding", "overwrite")
    score(args.file, args.benchmark, args.out, **{name: getattr(args, name) for name in names})


def _compare(args: argparse.Namespace) -> None:
    from verl_pepo.evaluation.compare import compare

    compare(args.baseline, args.other, args.allow_differences)


def _export(args: argparse.Namespace) -> None:
    os.environ.update(NO_TELEMETRY)
    from verl_pepo.checkpoints.export import export

    export(args.checkpoint, args.out, args.dtype)
