"""What the parser and the error messages of all commands share."""

import pytest

from verl_pepo.cli import main
from verl_pepo.cli.arguments import Parser


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("prepare custom --source a.csv --source b.csv", "--source"),
        ("prepare custom --video-fps=2 --video-fps=2", "--video-fps"),
        ("prepare custom --sou a.csv --source b.csv", "--source"),
        ("eval model --benchmark custom --data data --data other", "--data"),
        ("eval model --suite geometry --seed 0 --seed 1", "--seed"),
        ("analyze --model m --out o --data a.parquet --data b.parquet", "--data"),
        ("export run --out a --out b", "--out"),
    ],
)
def test_a_repeated_flag_of_one_value_is_refused(capsys, command, flag):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert f"{flag} is given 2 times" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"nargs": "+", "default": ["default"]}, {"nargs": "*"}, {"action": "append"}])
def test_a_repeated_flag_of_a_list_accumulates(options):
    parser = Parser()
    parser.add_subparsers().add_parser("command").add_argument("--item", **options)
    args = parser.parse_args(["command", "--item", "a", "--item", "b"])
    parser.refuse_repeats(args)
    assert args.item == ["a", "b"]


def test_error_messages_spell_out_terminal_escapes(capsys, tmp_path):
    name = "\x1b]0;title\x07\x9b2J"
    assert main(["score", str(tmp_path / name), "--benchmark", "custom"]) == 2
    with pytest.raises(SystemExit):
        main(["doctor", name])
    errors = capsys.readouterr().err
    assert errors.count(r"\x1b]0;title\x07\x9b2J") == 2 and "\x1b" not in errors
