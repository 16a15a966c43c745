"""`prepare`."""

import argparse
from pathlib import Path


def add_commands(commands: argparse._SubParsersAction) -> None:
    prepare = commands.add_parser("prepare", help="convert a dataset to veRL's Parquet rows")
    prepare.add_argument("dataset", metavar="DATASET", help="geometry3k")
    prepare.add_argument("--source", metavar="PATH_OR_HUB_ID", help="default: the dataset's copy on the hub")
    prepare.add_argument("--out", type=Path, metavar="DIR", help="default: data/DATASET")
    prepare.add_argument("--overwrite", action="store_true", help="replace splits that are already in DIR")
    prepare.set_defaults(run=_prepare)


def _prepare(args: argparse.Namespace) -> None:
    from verl_pepo.data_preprocess.prepare import prepare

    prepare(args.dataset, args.source, args.out or Path("data", args.dataset), args.overwrite)
