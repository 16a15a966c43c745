"""`task=custom`: from what `prepare custom` wrote to the config that would train, and the reward of its rows."""

import json
import os
from unittest.mock import patch

import pytest
from PIL import Image

from tests.evaluation.helpers import parrot, run, table
from verl_pepo.config.given import given_response
from verl_pepo.data_preprocess import prompts
from verl_pepo.data_preprocess.rows import Row, write_rows
from verl_pepo.errors import UserError
from verl_pepo.launch import train as launch
from verl_pepo.launch.config import load_config
from verl_pepo.methods.loading import chosen
from verl_pepo.rewards import tasks

THOUGHT, BOX = "<think>Hm.</think>", '{"bbox_2d": [0, 0, 500, 500]}'


@pytest.fixture
def prepare(tmp_path):
    def prepared(*options, rows=8, question="How many?", answer="4", side=56, split="train"):
        Image.new("RGB", (side, side)).save(tmp_path / "black.png")
        line = json.dumps({"image": "black.png", "question": question, "answer": answer})
        (file := tmp_path / f"{split}.jsonl").write_text(f"{line}\n" * rows)
        run("prepare", "custom", "--source", file, "--out", tmp_path / "data", *options)

    return prepared


@pytest.fixture
def launched(tiny, tmp_path, monkeypatch):
    """The config with which Ray would start."""
    monkeypatch.setattr(launch, "_run", lambda *_: None)
    paths = [f"data.dir={tmp_path / 'data'}", f"trainer.default_local_dir={tmp_path / 'run'}"]
    with patch.dict(os.environ):
        yield lambda *overrides, family="idefics3": launch.train(
            ["task=custom", "hardware=cpu", f"actor_rollout_ref.model.path={tiny(family)}", *paths, *overrides]
        )


def reward_of(config, response):
    """For the first training row, through veRL's own loaders."""
    from verl.trainer.ppo.reward import get_custom_reward_fn
    from verl.trainer.ppo.utils import create_rl_dataset

    row = create_rl_dataset(config.data.train_files, config.data, None, object())[0]
    given = {name: row[name] for name in ("data_source", "extra_info")}
    return get_custom_reward_fn(config)(
        solution_str=response, ground_truth=row["reward_model"]["ground_truth"], **given
    )


@pytest.mark.parametrize(
    ("options", "row", "scores"),
    [
        ([], {}, {f"{THOUGHT}<answer>4</answer>": 2, "<answer>4</answer>": 1, "4": 0}),
        (["--instruction", "puzzle"], {"answer": "B"}, {f"{THOUGHT}<answer>B</answer>": 2, "B": 0}),
        (["--instruction", "boxed"], {}, {THOUGHT + r"\boxed{4}": 1, r"\boxed{4}": 0.9, "4": 0}),
        ([], {"question": r"How many? Use \boxed{}."}, {THOUGHT + r"\boxed{4}": 1}),
        (["--instruction", "grounding"], {"answer": [0, 0, 28, 28]}, {f"{THOUGHT}<answer>{BOX}</answer>": 2, BOX: 0}),
        (["--instruction", "none"], {}, {" 4": 1, "There are 4 cats.": 1, "4 or 5": 0, "5": 0, "": 0}),
        (["--instruction", "none"], {"question": "Use <answer> tags."}, {f"{THOUGHT}<answer>4</answer>": 1, "4": 1}),
    ],
)
def test_the_reward_follows_the_instruction(prepare, launched, options, row, scores):
    prepare(*options, **row)
    config = launched()
    rewards = {response: reward_of(config, response) for response in scores}
    assert {response: reward["score"] for response, reward in rewards.items()} == pytest.approx(scores)
    assert {"format" in reward for reward in rewards.values()} == {"none" not in options}


@pytest.mark.parametrize(("ending", "score"), [("", 1), (f" {prompts.THINK_THEN_ANSWER}", 0)])
def test_rows_of_the_last_release_do_not_name_their_instruction(launched, tmp_path, ending, score):
    (tmp_path / "data").mkdir()
    write_rows([Row("1", f"How many?{ending}", [], "4")] * 8, "custom", tmp_path / "data/train.parquet")
    assert reward_of(launched(), "4")["score"] == score


def test_a_launch_refuses_data_that_does_not_fit_its_task(prepare, launched):
    prepare("--instruction", "boxed")
    with pytest.raises(UserError, match="Use task=virl39k"):
        launched("task=geometry", "trainer.test_freq=-1", "trainer.val_before_train=false")


def test_the_reward_does_not_guess_an_instruction():
    with pytest.raises(UserError, match="Use task=custom"):
        tasks.custom("4", "4", extra_info={})


def test_eval_grades_boxes_as_training_does(prepare, tiny, tmp_path):
    prepare("--instruction", "grounding", answer=[0, 0, 28, 28], split="test", rows=1)
    model = parrot(tiny("qwen3_vl"), tmp_path / "model", f"<answer>{BOX}</answer>")
    printed = run("eval", model, "--benchmark", "custom", "--data", tmp_path / "data", "--out", tmp_path / "out")
    assert table(printed)["custom-test"][2] == "100.00"
    assert table(run("score", tmp_path / "out/custom-test.jsonl", "--benchmark", "custom"))["custom"][2] == "100.00"
    as_pixels = run("score", tmp_path / "out/custom-test.jsonl", "--benchmark", "custom", "--coordinates", "pixels")
    assert table(as_pixels)["custom"][2] == "0.00"


@pytest.mark.parametrize("task", ["geometry", "classification", "puzzle", "virl39k", "custom"])
def test_every_task_validates_on_val_where_there_is_one(tmp_path, task):
    for split in ("val", "test"):
        (tmp_path / f"{split}.parquet").touch()
    assert load_config([f"task={task}", f"data.dir={tmp_path}"]).data.val_files == str(tmp_path / "val.parquet")


def test_it_validates_on_val_or_else_test_or_says_that_it_cannot(prepare, launched, caplog):
    prepare()
    trainer = launched().trainer
    assert (trainer.test_freq, trainer.val_before_train) == (-1, False) and "nothing to validate on" in caplog.text
    with pytest.raises(UserError, match=r"nothing to validate on.*drop trainer\.test_freq"):
        launched("trainer.test_freq=5")
    for split in ("test", "val"):
        prepare(split=split)
        caplog.clear()
        config = launched()
        assert ("validates on the test split" in caplog.text) == (split == "test")
        assert config.data.val_files.endswith(f"data/{split}.parquet") and config.trainer.val_before_train


@pytest.mark.parametrize(("rows", "ranks", "sizes"), [(3, 1, (3, 2)), (3, 8, (3, 1)), (7, 16, (6, 1)), (9, 1, (8, 2))])
def test_fewer_rows_than_a_batch_make_a_smaller_one(prepare, launched, rows, ranks, sizes):
    prepare(rows=rows)
    config = launched(f"trainer.n_gpus_per_node={ranks}", "actor_rollout_ref.actor.use_dynamic_bsz=false")
    actor = config.actor_rollout_ref.actor
    assert (config.data.train_batch_size, actor.ppo_micro_batch_size_per_gpu) == sizes
    assert actor.ppo_mini_batch_size == sizes[0]


def test_sft_takes_a_set_smaller_than_a_batch_under_any_task_and_refuses_boxes(prepare, launched):
    prepare(rows=3)
    prepare(split="test")
    assert launched("task=classification", "algorithm=sft").data.train_batch_size == 3
    prepare("--instruction", "grounding", "--overwrite", answer=[0, 0, 28, 28])
    with pytest.raises(UserError, match="a true box is in the image's pixels"):
        launched("algorithm=sft")


@pytest.mark.parametrize(("task", "target"), [("custom", "red"), ("demo", "<answer>red</answer>")])
def test_sft_writes_the_form_that_the_reward_reads(task, target):
    config = load_config([f"task={task}", "algorithm=sft"])
    row = {"raw_prompt": [{"role": "user", "content": "Which colour?"}], "reward_model": {"ground_truth": "red"}}
    assert given_response(config, chosen(config.algorithm), row) == target


def test_a_long_prompt_raises_the_limit(prepare, launched, caplog):
    prepare(question="Why? " * 900)
    config = launched()
    rollout = config.actor_rollout_ref.rollout
    assert 4500 < config.data.max_prompt_length == rollout.prompt_length == rollout.max_model_len - 1024
    assert "The limit is raised" in caplog.text


@pytest.mark.parametrize(
    ("override", "message"), [("data.train_batch_size=8", "3 usable rows"), ("data.max_prompt_length=64", "are over")]
)
def test_what_the_user_has_set_is_not_changed(prepare, launched, override, message):
    prepare(rows=3)
    with pytest.raises(UserError, match=message):
        launched(override)


def test_eval_takes_any_of_several_true_answers(prepare, tiny, tmp_path):
    prepare(answer=["couch", "sofa"], split="test", rows=1)
    model = parrot(tiny("qwen3_vl"), tmp_path / "model", "<answer>sofa</answer>")
    printed = run("eval", model, "--benchmark", "custom", "--data", tmp_path / "data", "--out", tmp_path / "out")
    assert table(printed)["custom-test"][2] == "100.00"
    assert table(run("score", tmp_path / "out/custom-test.jsonl", "--benchmark", "custom"))["custom"][2] == "100.00"
