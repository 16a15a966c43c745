import pytest
from omegaconf import OmegaConf

from tests.evaluation.helpers import refusal, run
from verl_pepo.launch.config import load_config
from verl_pepo.redaction import redacted
from verl_pepo.terminal_text import printable


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"apiKey": "abc"}, {"apiKey": "***"}),
        ({"db_password": 1234}, {"db_password": "***"}),
        (
            {"env_vars": {"HF_TOKEN": "letters", "OPENAI_KEY": "x"}},
            {"env_vars": {"HF_TOKEN": "***", "OPENAI_KEY": "***"}},
        ),
        ({"judge_key": "9f86d081884c7d659a2f"}, {"judge_key": "***"}),
        ({"credentials": {"user": "me", "pin": 7777}}, {"credentials": {"user": "***", "pin": "***"}}),
        ({"api_keys": ["one", "two"]}, {"api_keys": ["***", "***"]}),
        ({"url": "redis://me:hunter2@db/0"}, {"url": "redis://me:***@db/0"}),
        ({"url": "https://judge/v1?x=1&api_key=abcdef"}, {"url": "https://judge/v1?x=1&api_key=***"}),
        ({"headers": ["X: Bearer abc.def.ghi.jkl"]}, {"headers": ["X: Bearer ***"]}),
        ({"judge": "sk-proj-4fakefakefakefake"}, {"judge": "***"}),
        ({"api_key_2": "x", "pwd": "y", "auth": ["me", "z"]}, {"api_key_2": "***", "pwd": "***", "auth": ["***"] * 2}),
        ({"judge_tokens": ["s3cr3t-tok"]}, {"judge_tokens": ["***"]}),
        ({"a.b.token": "abcdefghij"}, {"a.b.token": "***"}),
        ({"url": "https://me:p@ss1word@host/x"}, {"url": "https://me:***@host/x"}),
        ({"dsn": "host=db password=ubuntu"}, {"dsn": "host=db password=***"}),
        ({"json": '{"api_key": "abc 123"}'}, {"json": '{"api_key": "***"}'}),
        ({"password": "ubuntu", "path": "/home/ubuntu"}, {"password": "***", "path": "/home/ubuntu"}),
        ({"token": "hunter2", "copy": "-t hunter2"}, {"token": "***", "copy": "-t ***"}),
    ],
)
def test_a_secret_is_hidden(settings, expected):
    assert redacted(settings) == expected


def test_a_value_from_a_secret_variable_is_hidden_under_any_name(monkeypatch):
    monkeypatch.setenv("JUDGE_API_KEY", "correct horse")
    assert redacted({"judge": "correct horse"}) == {"judge": "***"}


def test_ordinary_settings_are_left_alone(monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "geometry")
    config = OmegaConf.to_container(load_config(["hardware=cpu"]))
    config["own"] = {"answer_key": "label", "stop_token": "END", "max_tokens": 9, "path": "task-2024-01-02-final-v3/x"}
    config["own"] |= {"prompt": "Basic understanding of geometry", "secret": None}
    config["own"] |= {
        "token": "</think>",
        "label_key": "final_answer_v2",
        "weights": {"cookie": 5.0, "secretary": "bird"},
    }
    assert redacted(config) == config


def test_a_secret_on_the_command_line_is_not_printed_back():
    assert redacted("+a.kwargs={n: 2, api_key: 'hunter 2'}") == "+a.kwargs={n: 2, api_key: '***'}"
    assert "WANDB_API_KEY: '***'" in run("train", "--cfg", "job", "+ray_kwargs.WANDB_API_KEY=hunter2")
    message = refusal("train", "+reward.password=hunter2(")
    assert "Cannot read the override" in message and "hunter2" not in message


def test_control_characters_are_spelt_out_and_other_text_is_kept():
    assert printable("a\x1b]0;title\x07\u202eé 圖\n\t\x9b") == "a\\x1b]0;title\\x07\\u202eé 圖\n\t\\x9b"


@pytest.mark.parametrize("path", ["données", "runs/[v2]/data", "[old]/data", "[v2]", "a, b (1)", "it's/図"])
def test_a_path_needs_no_quotes_for_hydra(path):
    config = load_config([f"data.dir={path}", "data.val_files=[é/a.parquet, 'b,c.parquet']"])
    assert config.data.train_files == f"{path}/train.parquet" and config.data.val_files == [
        "é/a.parquet",
        "b,c.parquet",
    ]
