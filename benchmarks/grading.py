"""Responses graded per second of processor time, and what a runaway expression or a repetitive response costs."""

import json
import os
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.timing import in_turns, ratio
from tests.rewards.helpers import REPEATED, grade, repetitive
from verl_pepo.rewards import tasks

RESPONSES = 10_000
THOUGHT = "The two chords are equally far from the centre, so by the Pythagorean theorem \\(x^2 + 10^2 = 26^2\\). " * 10
Case = tuple[str, str, dict[str, Any]]  # the answer, the truth, and the row's details


def quantity(rng: random.Random) -> Case:
    truth, given = rng.choice([(n := rng.randint(2, 180), n), (n, rng.randint(2, 180))])
    plain = ["{}", "{}", "{}.0", "{}°", "x = {}", "{} cm", r"\( {}^\circ \)", "The length of AC is {}."]
    form = rng.choice([*plain, r"\frac{{{}}}{{2}}", r"{}\sqrt{{3}}", r"{}\pi"])
    return form.format(given), str(truth) if form in plain else form.format(truth).replace("{", " { "), {}


def letter(rng: random.Random) -> Case:
    choices, at = [str(number) for number in rng.sample(range(100), 4)], rng.randrange(4)
    form = rng.choice(["{0}", "{0}", "({0})", "{0}. {1}", "The answer is {0}.", "{1}"])
    return form.format("ABCD"[at], choices[at]), rng.choice("ABCD"), {"choices": choices}


def name(rng: random.Random) -> Case:
    names = ["pink primrose", "Sweet William", "colt's foot", "Boeing 737-800", "F/A-18"]
    return rng.choice(names), rng.choice(names), {}


def box(rng: random.Random) -> Case:
    given, truth = ([rng.randint(low, low + 200) for low in (0, 0, 250, 250)] for _ in range(2))
    return json.dumps({"bbox_2d": given, "label": "cat"}), json.dumps([truth]), {}


def rate(task: Callable, make: Callable[[random.Random], Case]) -> float:
    rng, calls = random.Random(0), []
    for _ in range(RESPONSES):
        answer, truth, details = make(rng)
        marked = f"\\boxed{{{answer}}}" if task is tasks.virl39k else f"<answer>{answer}</answer>"
        calls.append((f"<think>{THOUGHT}</think>\n{marked}", truth, {"details": json.dumps(details)}))
    start = time.process_time()
    for response, truth, extra_info in calls:
        task(response, truth, extra_info=extra_info)
    return RESPONSES / (time.process_time() - start)


def seconds(answer: str) -> float:
    start = time.perf_counter()
    tasks.geometry(f"<answer>{answer}</answer>", "0.5")
    return time.perf_counter() - start


def read_as_prose(responses: tuple[str, ...]) -> None:
    for response in responses:
        grade("mathvista", response, "lion", choices=["cat", "dog", "sea lion", "lion"])
        grade("mathvista", response, "77")


def repetition(piece: str) -> str:
    """Its time over that of ordinary sentences of the same lengths."""
    responses = repetitive(piece)
    ordinary = tuple((THOUGHT * 100)[: len(response)] for response in responses)
    calls = {"repetitive": partial(read_as_prose, responses), "ordinary": partial(read_as_prose, ordinary)}
    return ratio(*in_turns(calls, rounds=5).values())


def main() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # the symbolic grader's process inherits this
    print(f"9**9**9, with the symbolic grader's start: {seconds('9**9**9'):.2f} s")
    seconds("(1, 2)")
    print(f"9**9**9, once it runs: {seconds('9**9**9'):.2f} s")
    cases = {"geometry": quantity, "grounding": box, "classification": name, "puzzle": letter, "virl39k": quantity}
    for task, make in cases.items():
        print(f"{task}: {rate(getattr(tasks, task), make):,.0f} responses/s")
    for piece in REPEATED:
        print(f"{piece!r} repeated, over ordinary sentences: {repetition(piece)}")


if __name__ == "__main__":
    main()
