"""The parser and the argument types that the commands share."""

import argparse
import json
from pathlib import Path
from typing import Any, NoReturn

from verl_pepo.terminal_text import printable

_GIVEN = "single_valued_flags"


class Parser(argparse.ArgumentParser):
    """A parser that loses no value of a repeated flag. Its subcommands' parsers are of this class too."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in (None, "store"):
            self.register("action", name, _Store)

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))

    def refuse_repeats(self, args: argparse.Namespace) -> None:
        """Stops at a flag that takes one value and was given several times."""
        given = getattr(args, _GIVEN, [])
        if repeated := [flag for flag in given if given.count(flag) > 1]:
            self.error(f"{repeated[0]} is given {given.count(repeated[0])} times, and takes one value. Keep one.")


class _Store(argparse.Action):
    """Stores a value. A flag that takes a list extends it, and any other flag is counted."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        if flag and self.nargs in ("*", "+"):
            if (earlier := getattr(args, self.dest)) is not self.default:
                values = [*earlier, *values]
        elif flag:
            vars(args).setdefault(_GIVEN, []).append(self.option_strings[-1])
        setattr(args, self.dest, values)


def user_path(text: str) -> Path:
    return Path(text).expanduser()


def json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f"{text} is not a JSON object. Write it as '{{\"name\": value}}'.")
    return value
