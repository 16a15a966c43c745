import asyncio
import json
import random

import pytest

from tests.rewards.helpers import grade, tagged
from verl_pepo.rewards import tasks

BOX = '{"bbox_2d": [0, 0, 10, 5]}'


@pytest.mark.parametrize("task", [tasks.geometry, tasks.classification, tasks.puzzle])
@pytest.mark.parametrize(
    ("response", "form", "accuracy", "unclear"),
    [
        (tagged("B"), 1, 1, 0),
        (tagged("C"), 1, 0, 0),
        (tagged(""), 1, 0, 1),
        ("<answer>B</answer>", 0, 1, 0),
        (tagged("B") + " Done.", 0, 1, 0),
        (tagged("C") + "<answer>B</answer>", 0, 0, 1),
        (tagged("B") + "<answer>C</answer>", 0, 0, 1),
        ("<think>Not <answer>C</answer>.</think><answer>B</answer>", 0, 1, 0),
        ("<think>Hm.</think><answer>B", 0, 0, 1),
        ("B", 0, 0, 1),
        ("", 0, 0, 1),
    ],
)
def test_format_plus_accuracy(task, response, form, accuracy, unclear):
    parts = {"format": form, "acc": accuracy, "grader_gave_up": 0, "unclear": unclear}
    assert task(response, "B") == {"score": form + accuracy, **parts}


@pytest.mark.parametrize(
    ("response", "score"),
    [
        (r"<think>Hm.</think> So \boxed{\frac{1}{2}}.", 1.0),
        (r"<think>Hm.</think> \boxed{2}", 0.1),
        (r"\boxed{0.5}", 0.9),
        (r"<think>\boxed{0.5}</think>", 0.9),
        (r"<think>Hm.</think> \boxed{0.5", 0.0),
    ],
)
def test_virl39k_weights(response, score):
    assert tasks.virl39k(response, "1/2")["score"] == pytest.approx(score)


@pytest.mark.parametrize(
    ("response", "form", "overlap"),
    [
        (tagged(BOX), 1, 0.5),
        (tagged(f"```json\n[{BOX}]\n```"), 1, 0.5),
        (tagged("(0,0),(10,5)"), 0, 0.5),
        (tagged('{"label": "cat"}'), 0, 0),
        (f"<think>{BOX}</think>", 0, 0),
    ],
)
def test_format_plus_iou(response, form, overlap):
    expected = {"score": form + overlap, "format": form, "acc": overlap >= 0.5, "iou": overlap, "unclear": not overlap}
    assert tasks.grounding(response, "[[0, 0, 10, 10]]") == expected


def test_row_is_graded_by_its_datasets_rule_and_columns():
    extra_info = {"details": json.dumps({"answer_type": "float", "precision": 1})}
    assert tasks.geometry(tagged("1.24"), "1.2", data_source="mathvista", extra_info=extra_info)["acc"] == 1
    assert tasks.geometry(tagged("1.24"), "1.2", data_source="mine", extra_info=extra_info)["acc"] == 0


def test_no_response_raises_and_none_is_rewarded_that_evaluation_rejects():
    pieces = r"""<think> </think> <answer> </answer> \boxed{ { } [ ] ( ) \frac \sqrt \text{ \ $ * ** ^ / - + = : , . % °
        0 1 7 1e999 ² ½ ٣ π x A B or answer: is nan inf cm "bbox_2d": " ' ``` 。"""
    rng, pieces = random.Random(0), [*pieces.split(), " ", " ", "\n", "\0", "\ud800"]
    rows = [
        (tasks.geometry, "geometry3k", "7", {}),
        (tasks.geometry, "mathvista", "7", {"answer_type": "integer"}),
        (tasks.geometry, "mathvista", "7", {"choices": ["1", "7"]}),
        (tasks.puzzle, "puzzlevqa", "B", {"choices": ["1", "7"]}),
        (tasks.classification, "flower102", "x", {}),
        (tasks.grounding, "refcoco", "[0, 0, 7, 7]", {}),
        (tasks.virl39k, "virl39k", "x=7", {}),
    ]
    for _ in range(300):
        junk = "".join(rng.choices(pieces, k=rng.choice([1, 2, 3, 8, 30])))
        for task, dataset, truth, details in rows:
            rewards = [
                task(response, truth, data_source=dataset, extra_info={"details": details})
                for response in (junk, tagged(junk))
            ]
            assert all(0 <= reward["score"] <= 2 for reward in rewards)
            assert rewards[1]["acc"] <= grade(dataset, tagged(junk), truth, **details).correct
            assert grade(dataset, junk, truth, "published", **details).correct in (True, False)


@pytest.mark.parametrize(
    "unit", [" ", "1", "1, ", "(", "{", "\\boxed{", "<answer>", "A, ", "**a", "answer is ", "box:"]
)
def test_runaway_repetition_is_graded(unit):
    response = tagged(unit * (300_000 // len(unit)))
    for task, truth in [(tasks.geometry, "5"), (tasks.puzzle, "B"), (tasks.grounding, "[2, 2, 3, 3]")]:
        assert task(response, truth)["acc"] == 0


def _through_verl(model, reward_function, text):
    import torch
    from omegaconf import OmegaConf
    from transformers import AutoTokenizer
    from verl import DataProto
    from verl.experimental.reward_loop.reward_manager.naive import NaiveRewardManager
    from verl.trainer.ppo.reward import get_custom_reward_fn

    tokenizer, config = AutoTokenizer.from_pretrained(model), OmegaConf.create()
    config.reward = {"custom_reward_function": reward_function}
    prompt, response = tokenizer.encode(f"Reply as in {tagged('5')}"), tokenizer.encode(text + tokenizer.eos_token)
    tensors = {"prompts": prompt, "responses": response, "attention_mask": [1] * len(prompt + response)}
    batch = DataProto.from_dict(
        {name: torch.tensor([value]) for name, value in tensors.items()},
        {"data_source": ["geometry3k"], "reward_model": [{"ground_truth": "5"}], "extra_info": [{"details": "{}"}]},
    )

    async def score():
        return await NaiveRewardManager(config, tokenizer, get_custom_reward_fn(config)).run_single(batch)

    return asyncio.run(score())


@pytest.mark.parametrize(("response", "value"), [(tagged("10/2"), 1), ("", 0)])
def test_verl_gets_the_components_and_the_prompts_tags_earn_nothing(response, value, tiny):
    result = _through_verl(tiny(), {"path": "pkg://verl_pepo.rewards.tasks", "name": "geometry"}, response)
    assert result["reward_score"] == 2 * value
    parts = {"format": value, "acc": value, "grader_gave_up": 0, "unclear": 1 - value}
    assert result["reward_extra_info"] == {"score": 2 * value, **parts}


def test_users_reward_builds_on_ours(tiny, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from verl_pepo.rewards import tasks\n"
        "def brief(solution_str, ground_truth, **row):\n"
        "    reward = tasks.geometry(solution_str, ground_truth, **row)\n"
        "    return reward | {'score': reward['score'] - len(solution_str) / 10_000}\n"
    )
    result = _through_verl(tiny(), {"path": str(tmp_path / "mine.py"), "name": "brief"}, tagged("5"))
    assert result["reward_score"] == 2 - len(tagged("5")) / 10_000
