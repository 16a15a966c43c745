"""Rows that the task's reward cannot grade are refused, and `eval` takes its rule from the rows and the run."""

import json
from functools import cache
from types import SimpleNamespace

import pytest
from PIL import Image

from verl_pepo.checkpoints.model import Model
from verl_pepo.data_preprocess import prompts
from verl_pepo.data_preprocess.rows import Row, write_rows
from verl_pepo.demo import task as demo
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.evaluation.job import Job
from verl_pepo.evaluation.tools import Tools
from verl_pepo.launch.checks.data import check_data_fits_task
from verl_pepo.launch.config import load_config
from verl_pepo.rewards import tasks
from verl_pepo.rewards.coordinates import Coordinates
from verl_pepo.rewards.question import Question
from verl_pepo.sampling import Protocol
from verl_pepo.sampling.prompts import Prompter

TAGS, BOXED, SIZE = prompts.THINK_THEN_ANSWER, prompts.THINK_THEN_BOX, {"width": 8, "height": 8}
DATA = {  # the source, the prompt, the truth and the details
    "geometry3k": ("geometry3k", f"Find x. {TAGS}", "3", {}),
    "refcoco": ("refcoco", f"The cat. {prompts.ANSWER_IN_JSON}", "[[1, 1, 5, 5]]", SIZE),
    "aircraft": ("fgvc_aircraft", prompts.CLASSIFY, "737-800", {}),
    "puzzlevqa": ("puzzlevqa", f"Which? {prompts.ANSWER_WITH_LETTER}", "B", {"choices": ["1", "2"]}),
    "virl39k": ("virl39k", f"Find the box. {BOXED}", "(1, 2), (3, 4)", {}),
    "demo": (demo.HELD_OUT, demo.QUESTION, "red", {}),
    "own boxes": ("custom", f"The cat. {prompts.ANSWER_IN_JSON}", "[[1, 1, 5, 5]]", SIZE),
    "own boxes as text": ("custom", f"Where is it? {TAGS}", "[1, 1, 5, 5]", {}),
    "own lists": ("custom", f"Sort the bars. {TAGS}", "[1, 2, 3, 4]", {}),
    "own boxed": ("hiyouga/geometry3k", r"Put it in \boxed{...}.", "3", {}),
    "own bare": ("custom", "How many?", "3", {}),
    "own names": ("custom", f"Which jet? {TAGS}", "737-800", {}),
    "own values": ("custom", f"How long? {TAGS}", "1.5", {}),
}


@cache
def composed(*overrides):
    return load_config(overrides)


@pytest.fixture
def file(tmp_path):
    def written(name):
        source, prompt, truth, details = DATA[name]
        write_rows([Row("q1", f"<image>{prompt}", [Image.new("RGB", (8, 8))], truth, details)], source, tmp_path / name)
        return tmp_path / name

    return written


@pytest.fixture
def check(file):
    def run(task, train, *overrides, val=None):
        config = composed(f"task={task}", *overrides)
        config.data.train_files, config.data.val_files = str(file(train)), [str(file(val or train))]
        check_data_fits_task(config)

    return run


@pytest.mark.parametrize(
    ("task", "data", "fitting"),
    [
        ("geometry", "refcoco", "grounding"),
        ("classification", "own boxes", "grounding"),
        ("puzzle", "virl39k", "virl39k"),
        ("geometry", "own boxed", "virl39k"),
        ("virl39k", "puzzlevqa", "puzzle"),
        ("grounding", "aircraft", "classification"),
        ("grounding", "geometry3k", "geometry"),
        ("geometry", "own bare", "custom"),
        ("classification", "own values", "geometry"),
    ],
)
def test_a_misfit_is_refused_with_a_task_that_fits(check, task, data, fitting):
    with pytest.raises(UserError, match=rf"train_files does not fit.*task={task}.*row q1.*Use task={fitting}"):
        check(task, data)
    check(fitting, data)


@pytest.mark.parametrize("task", ["geometry", "custom", "grounding"])
def test_boxes_that_were_prepared_as_text_fit_no_task(check, task):
    with pytest.raises(UserError, match="again with --instruction grounding"):
        check(task, "own boxes as text")


def test_boxes_as_text_are_not_sent_to_a_task_that_refuses_them(check):
    with pytest.raises(UserError, match="--instruction grounding"):
        check("virl39k", "own boxes as text")


def test_what_only_looks_like_a_misfit_passes(check):
    check("demo", "demo")
    check("geometry", "own lists")
    check("classification", "own names")
    check("geometry", "refcoco", "reward.custom_reward_function.path=mine.py")


def test_validation_rows_may_ask_for_another_form_but_not_for_boxes(check, caplog):
    check("virl39k", "virl39k", val="geometry3k")
    assert "not its format score" in caplog.text
    with pytest.raises(UserError, match="val_files does not fit"):
        check("geometry", "geometry3k", val="refcoco")


def test_rows_in_json_lines_are_checked_too(tmp_path):
    row = {"prompt": [{"role": "user", "content": BOXED}], "reward_model": {"ground_truth": 3}}
    (tmp_path / "rows.jsonl").write_text(json.dumps(row))
    config = composed("task=geometry")
    config.data.train_files = str(tmp_path / "rows.jsonl")
    with pytest.raises(UserError, match="Use task=virl39k"):
        check_data_fits_task(config)


@pytest.fixture
def saved_row(tiny):
    """Gives what `eval --benchmark custom` saves with a response, for a model that was trained under `task`."""
    prompter = Prompter(Model.find(str(tiny())))
    prompter.coordinates = Coordinates()

    def first_row(file, task):
        prompter.model = SimpleNamespace(run_setting={"reward.custom_reward_function.name": task}.get)
        job = Job(Benchmark.named("custom"), Protocol(1, 0, 8), file, prompter, 0, None, Tools(prompter))
        job.survey([])
        return next(job.requests())[0]

    return first_row


@pytest.mark.parametrize(
    ("data", "task", "response", "correct"),
    [
        ("aircraft", None, "737 800", True),
        ("own names", "classification", "737 800", True),
        ("own names", "geometry", "737 800", False),
        ("own names", "geometry", "It is 737-800", True),
        ("own values", "classification", "15", False),
    ],
)
def test_eval_grades_names_as_training_did(file, saved_row, data, task, response, correct):
    row = saved_row(file(data), task)
    assert tasks.grade_custom(response, Question(row["answer"], row)).correct == correct


def test_eval_grades_boxes_for_a_model_that_was_trained_on_them(file, saved_row):
    assert "box_scale" in saved_row(file("own boxes as text"), "grounding")
    assert "box_scale" not in saved_row(file("own boxes as text"), "geometry")
    assert "box_scale" not in saved_row(file("own names"), "grounding")
