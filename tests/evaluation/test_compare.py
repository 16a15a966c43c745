"""What `compare` refuses to set side by side, from real evaluations."""

import json
import shutil

import pytest

from tests.evaluation.helpers import image, prepared, read_lines, refusal, run, table
from verl_pepo.data_preprocess.rows import Row


def rows(first_seed=0, question="What is it?"):
    return [Row(f"q{at}", f"<image>{question}", [image(140, 112, first_seed + at // 2)], "1") for at in range(4)]


@pytest.fixture(scope="module")
def evaluated(tiny, tmp_path_factory):
    def evaluate(questions, *options, model=None):
        folder = tmp_path_factory.mktemp("évaluation [1]")
        data = prepared(folder / "test.parquet", questions)
        arguments = "--benchmark", "custom", "--data", data, "--out", folder / "out", "--max-tokens", 1
        run("eval", model or tiny(), *arguments, *options)
        return folder / "out"

    return evaluate


@pytest.fixture(scope="module")
def baseline(evaluated):
    return evaluated(rows())


def test_questions_on_one_image_are_marked_as_related(baseline):
    first, second, third, _ = (row["media_digest"] for row in read_lines(baseline / "custom-test.jsonl"))
    assert first == second != third


@pytest.mark.parametrize("other", [rows(first_seed=7), rows(question="What is it not?")], ids=["images", "text"])
def test_other_questions_under_the_same_ids_are_refused(baseline, evaluated, other, tmp_path, capsys):
    folders = baseline, evaluated(other)
    assert "different images or prompts under the same ids (4 question(s)" in refusal("compare", *folders)
    files = [shutil.copy(folder / "custom-test.jsonl", tmp_path / f"{at}.jsonl") for at, folder in enumerate(folders)]
    assert "different images or prompts" in refusal("compare", *files)
    assert "custom-test" in table(run("compare", *folders, "--allow-differences"))
    assert "different images or prompts" in capsys.readouterr().err


def test_the_same_questions_in_another_file_are_compared(baseline, evaluated):
    longer = [*rows()[::-1], Row("more", "What else?", [], "2")]
    assert table(run("compare", baseline, evaluated(longer, "--limit", 4)))["custom-test"][2] == "+0.00"


def test_sides_that_saw_images_differently_are_refused(baseline, evaluated, tiny, tmp_path):
    smaller = evaluated(rows(), "--processor-kwargs", '{"min_pixels": 784, "max_pixels": 3136}')
    assert "saw images differently (those of id q0 took" in refusal("compare", baseline, smaller)

    file = shutil.copytree(tiny(), tmp_path / "model") / "processor_config.json"
    config = json.loads(file.read_text())
    config["image_processor"]["image_mean"] = [0, 0, 0]
    file.write_text(json.dumps(config))
    assert "saw images differently" in refusal("compare", baseline, evaluated(rows(), model=file.parent))


def test_options_that_only_spell_out_the_processors_own_are_no_difference(baseline, evaluated):
    assert "custom-test" in table(
        run("compare", baseline, evaluated(rows(), "--processor-kwargs", '{"do_resize": true}'))
    )


def test_a_report_is_not_made_from_responses_to_other_images(baseline, tiny, tmp_path):
    data = prepared(tmp_path / "test.parquet", rows(first_seed=7))
    arguments = "--data", data, "--replies", baseline / "custom-test.jsonl", "--out", tmp_path / "report"
    assert "answers another image or prompt" in refusal("analyze", "--model", tiny(), *arguments)
