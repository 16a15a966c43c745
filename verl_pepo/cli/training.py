"""`demo`, `train` and `doctor`."""

import argparse
from pathlib import Path

from verl_pepo.redaction import redacted
from verl_pepo.terminal_text import printable


def add_commands(commands: argparse._SubParsersAction) -> None:
    demo = commands.add_parser("demo", help="generate an image task, and train a model on it on the CPU")
    demo.add_argument(
        "--pretrained", action="store_true", help="download SmolVLM-256M and teach it to count (default: a tiny model)"
    )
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
    for command in (demo, train):
        command.add_argument("--verbose", action="store_true", help="show everything that goes to train.log")

    doctor = commands.add_parser("doctor", help="check this machine, or with RAY_ADDRESS every node of a cluster")
    doctor.add_argument("--hardware", choices=["cpu", "gpu", "megatron"], help="default: gpu where there is one")
    doctor.set_defaults(run=_doctor)


def _demo(args: argparse.Namespace) -> None:
    from verl_pepo.demo.run import run_demo

    run_demo(args.out, args.overrides, pretrained=args.pretrained, verbose=args.verbose)


def _train(args: argparse.Namespace) -> None:
    if args.cfg:
        from omegaconf import OmegaConf

        from verl_pepo.launch.config import load_config

        print(OmegaConf.to_yaml(redacted(OmegaConf.to_container(load_config(args.overrides)))), end="")
    else:
        from verl_pepo.launch.train import next_steps, train

        print(printable(next_steps(train(args.overrides, args.verbose))))


def _doctor(args: argparse.Namespace) -> None:
    from verl_pepo.launch.doctor import run_doctor

    run_doctor(args.hardware)
