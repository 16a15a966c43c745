"""The symbolic grader's process, which is given a library's name, an answer and a truth, and returns a verdict."""

import logging
import resource
import signal
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from mathruler import grader

from verl_pepo.child_process import serve
from verl_pepo.patches import evaluated_answers

MEMORY_LIMIT_BYTES = 2 << 30
PROCESSOR_LIMIT_SECONDS = 0.5
_WARM_UP = (r"2\sin^2 x+\cos(\frac{\pi}{3})", r"|\log_2 8-\sqrt{3}|", r"(-\infty,1)\cup[2,3)", r"\{1,2\}")


@cache
def _mathruler() -> Callable[[str, str], bool]:
    evaluated_answers.apply()
    grader.grade_answer("x+\\frac{1}{2}", "0.5+x")  # SymPy's lazy imports must not count against the first answer
    return grader.grade_answer


@cache
def _math_verify() -> Callable[[str, str], bool]:
    """Its LaTeX parser alone, which runs no text as code. Its own time-outs are off, as they count waiting too."""
    import math_verify

    latex = math_verify.LatexExtractionConfig()
    config = [replace(latex, normalization_config=replace(latex.normalization_config, units=False))]

    def equivalent(answer: str, truth: str) -> bool:
        wanted, given = (
            math_verify.parse(f"${text}$", config, "no_fallback", "first_match", None) for text in (truth, answer)
        )
        return math_verify.verify(wanted, given, float_rounding=15, timeout_seconds=None)

    for example in _WARM_UP:  # the parser builds its tables as it meets each construct
        equivalent(example, "x+1")
    return equivalent


def _verdict(library: str, answer: str, truth: str) -> bool:
    equivalent = {"mathruler": _mathruler, "math_verify": _math_verify}[library]()
    signal.setitimer(signal.ITIMER_PROF, PROCESSOR_LIMIT_SECONDS)  # its signal ends the process, also inside C
    try:
        return bool(equivalent(answer, truth))
    except (ArithmeticError, ValueError, RecursionError):
        return False
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_LIMIT_BYTES, MEMORY_LIMIT_BYTES))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    logging.disable()  # pylatexenc warns of each malformed command in a response
    _mathruler()
    serve(_verdict)
