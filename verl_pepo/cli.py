"""The command line. Each command imports its code when it runs, so that --help is quick."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from verl_pepo.errors import UserError


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args, rest = parser.parse_known_args(argv)
    # argparse stops collecting overrides at the first flag.
    if hasattr(args, "overrides") and not any(item.startswith("-") for item in rest):
        args.overrides += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    try:
        args.run(args)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="verl-pepo", description="Train vision-language models with PEPO on veRL.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = commands.add_parser("demo", help="build a tiny model and a picture task, and train on the CPU")
    demo.add_argument("--out", type=Path, metavar="DIR", help="a new folder (default: runs/demo, runs/demo-2, ...)")
    demo.add_argument("overrides", nargs="*", metavar="OVERRIDE", help="as for train, such as seed=1")
    demo.set_defaults(run=_demo)

    train = commands.add_parser("train", help="train with Hydra overrides")
    train.add_argument(
        "overrides",
        nargs="*",
        metavar="OVERRIDE",
        help="algorithm=, task=, model=, hardware=, algorithm.pepo.*, or any veRL key",
    )
    train.add_argument("--cfg", choices=["job"], help="print the resolved config instead of training")
    train.set_defaults(run=_train)

    prepare = commands.add_parser("prepare", help="convert a dataset to veRL's Parquet rows")
    prepare.add_argument("dataset", metavar="DATASET", help="geometry3k")
    prepare.add_argument("--source", metavar="PATH_OR_HUB_ID", help="default: the dataset's copy on the hub")
    prepare.add_argument("--out", type=Path, metavar="DIR", help="default: data/DATASET")
    prepare.add_argument("--overwrite", action="store_true", help="replace splits that are already in DIR")
    prepare.set_defaults(run=_prepare)
    return parser


def _demo(args: argparse.Namespace) -> None:
    from verl_pepo.demo.run import run_demo

    run_demo(args.out, args.overrides)


def _train(args: argparse.Namespace) -> None:
    if args.cfg:
        from omegaconf import OmegaConf

        from verl_pepo.trainer.config import load_config

        print(OmegaConf.to_yaml(load_config(args.overrides)), end="")
    else:
        from verl_pepo.trainer.launch import train

        train(args.overrides)


def _prepare(args: argparse.Namespace) -> None:
    from verl_pepo.data_preprocess.prepare import prepare

    prepare(args.dataset, args.source, args.out or Path("data", args.dataset), args.overwrite)
