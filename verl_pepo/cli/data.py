"""`prepare`."""

import argparse
import os
from pathlib import Path

from verl_pepo.cli.arguments import user_path
from verl_pepo.data_preprocess.converters import DATASETS
from verl_pepo.data_preprocess.prompts import INSTRUCTIONS
from verl_pepo.network import NO_TELEMETRY

_CONVERTER_OPTIONS = (
    *("seed", "shots", "instruction", "split", "encoding"),
    *("column", "question", "first_option", "answer_list", "box_units", "box_format", "time_units", "backslashes"),
    *("video_fps", "video_max_frames", "video_max_pixels"),
)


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

    custom = prepare.add_argument_group("custom")
    custom.add_argument(
        "--instruction",
        choices=list(INSTRUCTIONS),
        help="the paper's instruction to append to each question (default: geometry)",
    )
    custom.add_argument("--split", metavar="NAME", help="default: by the split column or the file's name, else train")
    custom.add_argument("--encoding", metavar="NAME", help="for a text file that is not Unicode, such as cp1252")
    custom.add_argument(
        "--column",
        action="append",
        metavar="PURPOSE=NAME",
        help="the column of the question, answer, image, video, start, end, options, hint, system, id or split; "
        "without NAME, none",
    )
    custom.add_argument("--question", metavar="TEXT", help="the question for rows that have none")

    video = prepare.add_argument_group("custom, with videos")
    video.add_argument(
        "--video-fps", type=float, metavar="RATE", help="frames to take a second, or a frame list's rate (default: 2)"
    )
    video.add_argument(
        "--video-max-frames", type=int, metavar="N", help="a longer video is sampled at a lower rate (default: 32)"
    )
    video.add_argument(
        "--video-max-pixels", type=int, metavar="N", help="larger frames are scaled down (default: 150528, or 448x336)"
    )

    doubts = prepare.add_argument_group("custom, where the data can be read in two ways")
    doubts.add_argument("--first-option", type=int, choices=[0, 1], help="answers are positions that count from this")
    doubts.add_argument("--answer-list", choices=["any", "all"], help="a response needs any item of a list, or all")
    doubts.add_argument("--box-units", choices=["pixels", "fractions", "thousandths"], help="those of the true boxes")
    doubts.add_argument(
        "--box-format",
        choices=["xyxy", "xywh", "cxcywh"],
        help="two corners; left, top, width and height; or the centre, width and height",
    )
    doubts.add_argument("--time-units", choices=["seconds", "milliseconds", "frames"], help="of a clip's start and end")
    doubts.add_argument(
        "--backslashes", choices=["restore", "keep"], help="for LaTeX that JSON has read as tabs and line breaks"
    )
    prepare.set_defaults(run=_prepare)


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
