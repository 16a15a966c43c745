"""The command `prepare`."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from verl_pepo.cli.arguments import user_path
from verl_pepo.data_preprocess.converters import DATASETS
from verl_pepo.data_preprocess.flags import Flags, spelt
from verl_pepo.network import NO_TELEMETRY

_CONVERTER_OPTIONS = ("seed", "shots", *(flag.name for flag in fields(Flags)))


def add_commands(commands: argparse._SubParsersAction) -> None:
    prepare = commands.add_parser("prepare", help="convert a dataset to veRL's Parquet rows")
    prepare.add_argument("dataset", metavar="DATASET", help=", ".join(DATASETS))
    prepare.add_argument("--source", metavar="PATH_OR_HUB_ID", help="default: the dataset's copy on the hub")
    prepare.add_argument("--out", type=user_path, metavar="DIR", help="default: data/DATASET")
    prepare.add_argument(
        "--image-dir", type=user_path, metavar="DIR", help="the images and videos, if they are not in the source"
    )
    prepare.add_argument(
        "--overwrite", action="store_true", help="replace the dataset in DIR; splits that you added stay"
    )
    prepare.add_argument(
        "--skip-bad-rows", action="store_true", help="name each bad row and go on, instead of stopping"
    )

    drawn = prepare.add_argument_group("datasets that draw their training rows")
    drawn.add_argument("--seed", type=int, help="refcoco, fgvc_aircraft, flower102, puzzlevqa (default: 0)")
    drawn.add_argument("--shots", type=int, choices=[1, 2, 4], help="fgvc_aircraft, flower102 (default: 4)")

    groups = {}
    for flag in fields(Flags):
        title = flag.metadata["group"]
        if title not in groups:
            groups[title] = prepare.add_argument_group(title)
        groups[title].add_argument(spelt(flag.name), **_parsing(flag.type), **flag.metadata["argument"])
    prepare.set_defaults(run=_prepare)


def _parsing(optional_type: object) -> dict[str, Any]:
    """Returns the arguments with which argparse reads a flag of the type `X | None`."""
    kind, _ = get_args(optional_type)
    if get_origin(kind) is Literal:
        choices = get_args(kind)
        return {"type": type(choices[0]), "choices": choices}
    return {"action": "append"} if get_origin(kind) is Sequence else {"type": kind}


def _prepare(args: argparse.Namespace) -> None:
    os.environ.update(NO_TELEMETRY)
    from verl_pepo.data_preprocess.prepare import prepare

    prepare(
        args.dataset,
        args.source,
        args.out or Path("data", args.dataset),
        args.overwrite,
        image_dir=args.image_dir,
        skip_bad_rows=args.skip_bad_rows,
        **{name: value for name in _CONVERTER_OPTIONS if (value := getattr(args, name)) is not None},
    )
