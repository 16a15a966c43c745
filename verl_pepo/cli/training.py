"""`demo`, `train` and `doctor`."""

import argparse
from pathlib import Path


def add_commands(commands: argparse._SubParsersAction) -> None:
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

    doctor = commands.add_parser("doctor", help="check this machine, or with RAY_ADDRESS every node of a cluster")
    doctor.add_argument("--hardware", choices=["cpu", "gpu", "megatron"], help="default: gpu where there is one")
    doctor.set_defaults(run=_doctor)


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


def _doctor(args: argparse.Namespace) -> None:
    from verl_pepo.trainer.doctor import run_doctor

    run_doctor(args.hardware)
