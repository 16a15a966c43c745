import os
import resource
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rewards.helpers import grade, tagged
from verl_pepo.rewards import maths, tasks
from verl_pepo.rewards.maths import sandbox

# Equal, in a way that only the symbolic grader sees.
SYMBOLIC = "(0.5, x+1)", r"(\frac{1}{2}, 1+x)"


def child():
    assert maths.plainly_equal(*SYMBOLIC) is None and maths.equal(*SYMBOLIC)
    return sandbox._grader.process


def test_endless_power_ends_its_process_and_is_counted():
    stuck = child()
    expected = {"score": 1, "format": 1, "acc": 0, "grader_gave_up": 1, "unclear": 0}
    assert tasks.geometry(tagged("9**9**9"), "0.5") == expected
    assert stuck.returncode == -signal.SIGPROF
    assert child() is not stuck


def test_math_verify_runs_under_the_same_limit():
    stuck = child()
    assert maths.equal(r"\log_2 8", "3")
    assert maths.equal(r"(9^{9^{9}})! + \sin 1", "3") is None
    assert stuck.returncode == -signal.SIGPROF


def test_child_has_a_memory_limit():
    assert resource.prlimit(child().pid, resource.RLIMIT_AS) == (2 << 30, 2 << 30)


def test_child_that_stands_still_is_ended(monkeypatch):
    stuck = child()
    os.kill(stuck.pid, signal.SIGSTOP)
    monkeypatch.setattr(sandbox, "_ANSWER_SECONDS", 0.01)
    assert sandbox.equivalent(*SYMBOLIC) is None
    assert stuck.returncode == -signal.SIGKILL


def test_threads_get_their_own_verdicts():
    answers = [SYMBOLIC[0], "(0.5, x+2)"] * 20
    with ThreadPoolExecutor(8) as pool:
        rewards = pool.map(lambda answer: tasks.geometry(tagged(answer), SYMBOLIC[1])["acc"], answers)
    assert list(rewards) == [1, 0] * 20


@pytest.mark.parametrize("rule", ["default", "published"])
def test_response_is_never_run_as_code(rule, tmp_path):
    target = tmp_path / "made"
    for code in (f"open({str(target)!r},'w')", f"__import__('os').mkdir({str(target)!r})"):
        assert not grade("papo_geometry3k", f"\\boxed{{{code}}}", "0.5", rule).correct
        assert not sandbox.equivalent(code, r"\sin 1", "math_verify")
    assert not target.exists()


def test_parser_refuses_calls_that_mathrulers_own_would_run():
    from mathruler import grader

    from verl_pepo.patches.evaluated_answers import parse

    assert grader._sympy_parse("'ab'.__len__()") == 2
    with pytest.raises(ValueError, match="not arithmetic"):
        parse("'ab'.__len__()")
