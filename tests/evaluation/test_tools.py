"""`eval` with tools."""

import json
import shutil

import numpy as np
import pytest

from tests.evaluation.helpers import prepared, questions, read_lines, refusal, run
from tests.evaluation.test_vllm import on_vllm
from tests.tiny_models import FAMILIES
from tests.tools.scripted import FAULTY, Script, call, caller, respond
from verl_pepo.checkpoints import run_folder
from verl_pepo.checkpoints.model import EXPORT_RECORD, Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import read_items
from verl_pepo.evaluation.responses import read_responses
from verl_pepo.evaluation.tools import Tools, restored
from verl_pepo.launch.config import load_config
from verl_pepo.sampling.prompts import Prompter

ZOOM = call("zoom", box=[0, 0, 500, 1000])


@pytest.fixture(scope="module")
def model(tiny, tmp_path_factory):
    return caller(tiny(), tmp_path_factory.mktemp("caller"), ZOOM, "<answer>1</answer>", "<answer>2</answer>")


@pytest.fixture
def command(model, tmp_path):
    data = "--benchmark", "custom", "--data", prepared(tmp_path / "test.parquet", questions("1", "2"))
    return "eval", model, *data, "--temperature", 1, "--samples", 6, "--out", tmp_path / "out"


def test_it_resumes_to_the_same_responses_which_score_grades_alike(command, tmp_path, capsys):
    printed, file = run(*command, "--tools", "zoom"), tmp_path / "out" / "custom-test.jsonl"
    rows = read_lines(file)
    assert len({len(row["tool_use"]["turns"]) for row in rows}) > 1
    assert (
        f"tool calls {sum(json.dumps(row['tool_use']['turns']).count('zoom') for row in rows)}"
        in capsys.readouterr().err
    )
    for row in rows:
        assert row["correct"] == (row["tool_use"]["turns"][-1]["text"] == f"<answer>{row['answer']}</answer>")

    file.write_bytes(file.read_bytes()[:4000])
    assert run(*command, "--tools", "zoom", "--batch-size", 5) == printed and read_lines(file) == rows
    run("score", file, "--benchmark", "custom", "--out", tmp_path / "graded.jsonl")
    assert read_lines(tmp_path / "graded.jsonl") == rows
    assert "other settings (tools" in refusal(*command)
    assert "other settings (tools" in refusal(*command, "--tools", "zoom", "--tools", FAULTY)


def test_a_saved_response_gives_back_what_was_sampled(command, model, tmp_path):
    run(*command, "--tools", "zoom")
    prompter, out = Prompter(Model.find(str(model))), tmp_path / "out"
    tools, item = Tools.chosen(prompter, ["zoom"]), next(read_items(tmp_path / "test.parquet", "custom"))
    response = next(each for each in read_responses(out / "custom-test.jsonl") if each.row["tool_use"]["images"])
    assert response.row["id"] == item.id
    script = Script(prompter.processor, [turn["text"] for turn in response.row["tool_use"]["turns"][::2]])
    want, (messages, got) = respond(tools, prompter, script, item.messages), restored(response, out, item.messages)
    assert messages == tools.told(item.messages) and got[:3] == want[:3]
    assert np.array_equal(got.images, want.images)
    shutil.rmtree(out / "tool_images")
    with pytest.raises(UserError, match="Keep tool_images/ beside"):
        restored(response, out, item.messages)


def test_a_folder_from_before_tools_resumes(command, tmp_path):
    printed, file = run(*command), tmp_path / "out" / "eval.json"
    record = json.loads(file.read_text())
    del record["benchmarks"]["custom-test"]["settings"]["tools"]
    file.write_text(json.dumps(record))
    assert run(*command, "--tools", "none") == printed
    assert "other settings (tools" in refusal(*command, "--tools", "zoom")
    assert "one or the other" in refusal(*command, "--tools", "zoom", "--tools", "none")


def test_an_export_keeps_the_tools_but_never_runs_a_file_unasked(tiny, tmp_path):
    file = shutil.copy(FAULTY, tmp_path)
    actor = shutil.copytree(tiny(), tmp_path / "run" / "global_step_1" / "actor" / "huggingface").parent
    config = load_config([f"tools=[zoom,{file}]", "tool_limits.images=2", f"trainer.default_local_dir={tmp_path}/run"])
    with run_folder.claimed(config):
        of_run = Prompter(Model(str(actor), is_checkpoint=True))
    (shutil.copytree(tiny(), tmp_path / "export") / EXPORT_RECORD).write_text(json.dumps(of_run.model.export_record()))
    exported = Prompter(Model.find(str(tmp_path / "export")))
    assert Tools.chosen(of_run).settings() == Tools.chosen(exported, ["zoom", file]).settings()
    assert Tools.chosen(of_run).max_images == 2 and Tools.chosen(of_run, ["none"]).toolbox is None
    with pytest.raises(UserError, match=r"--tools \(zoom, faulty.py\)"):
        Tools.chosen(exported)
    (tmp_path / "faulty.py").unlink()
    with pytest.raises(UserError, match="which is not there"):
        Tools.chosen(of_run)


@pytest.mark.slow
@pytest.mark.vllm
@pytest.mark.parametrize("family", FAMILIES)
def test_both_backends_give_the_same_turns(tiny, tmp_path, family):
    model = caller(tiny(family), tmp_path / "model", ZOOM, call("zoom", box=[0, 0, 1000, 500]))
    data = "--benchmark", "custom", "--data", prepared(tmp_path / "test.parquet", questions("1", "2"))
    command = "eval", model, *data, "--tools", "zoom", "--max-tokens", 2000, "--out"
    assert on_vllm(*command, tmp_path / "vllm") == run(*command, tmp_path / "transformers")
    rows = read_lines(tmp_path / "vllm" / "custom-test.jsonl")
    assert rows == read_lines(tmp_path / "transformers" / "custom-test.jsonl")
    assert [len(row["tool_use"]["images"]) for row in rows] == [3, 3]
