"""The command line: argument parsing only. Each command imports its code when it runs, so that --help is quick."""

import signal
import sys
from collections.abc import Sequence

from verl_pepo.cli import analysis, data, evaluation, reproduce, training
from verl_pepo.cli.arguments import Parser
from verl_pepo.errors import UserError
from verl_pepo.terminal_text import inform


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="verl-pepo", description="Train vision-language models with PEPO on veRL.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in (training, data, evaluation, analysis, reproduce):
        group.add_commands(commands)

    args, rest = parser.parse_known_args(argv)
    parser.refuse_repeats(args)
    # argparse stops collecting overrides at the first flag.
    if hasattr(args, "overrides") and not any(item.startswith("-") for item in rest):
        args.overrides += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    # As an exception, so that whatever the command has started is ended with it.
    on_term = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        args.run(args)
    except UserError as error:
        inform(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, on_term)
    return 0
