"""A user's file of tools."""

import json

import numpy as np
import pytest

from tests.evaluation.helpers import image
from tests.runs.launcher import ROOT
from verl_pepo.errors import UserError
from verl_pepo.tools.toolbox import Limits, Toolbox

HEAD = "from verl_pepo.tools import tool\n"
SHOUT = '''
@tool
async def shout(text: str, times: int = 1):
    """Shouts.

    Args:
        text: What.
        times: How often.
    """
    print("noise")
    return {"said": text.upper() * times}
'''


def own(tmp_path, source):
    (tmp_path / "own.py").write_text(source, encoding="utf-8")
    return Toolbox([str(tmp_path / "own.py")], Limits())


def test_the_example():
    toolbox, shown = Toolbox([str(ROOT / "examples" / "own_tool.py")], Limits()), image()
    schemas = toolbox.description.partition("<tools>\n")[2].partition("\n</tools>")[0].splitlines()
    rotate, divide = (json.loads(line)["function"] for line in schemas)
    assert list(rotate["parameters"]["properties"]) == ["degrees"] and divide["name"] == "divide"
    assert np.array_equal(toolbox.call("rotate", {"degrees": 90}, lambda: [shown]).images[0], np.rot90(shown, -1))
    assert toolbox.call("rotate", {"degrees": 45}, lambda: [shown]).fault == "bad_arguments"
    assert toolbox.call("divide", {"numerator": 1, "denominator": "8"}, list).text == "0.125"


@pytest.mark.parametrize("start", ["\ufeff", "from __future__ import annotations\n"])
def test_a_tool_may_be_async_print_and_return_a_dict(tmp_path, capfd, start):
    toolbox = own(tmp_path, start + HEAD + SHOUT)
    assert toolbox.call("shout", {"text": "é", "times": 2}, list).text == '{"said": "ÉÉ"}'
    assert "noise" not in capfd.readouterr().out


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "defines no tool"),
        (HEAD + "import nothing_such", "own.py, line 2, in importing it: ModuleNotFoundError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(1)", "SystemExit"),
        (HEAD + "@tool\ndef bare(x: int): ...", "bare cannot be described"),
        (HEAD + SHOUT.replace("text: str", "text"), "shout cannot be described"),
        (HEAD + SHOUT.replace("        times: How often.\n", ""), "shout cannot be described"),
        (HEAD + SHOUT.replace("times: int = 1", "**times: int"), "cannot be given by name"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, source, message):
    with pytest.raises(UserError, match=message):
        own(tmp_path, source)
