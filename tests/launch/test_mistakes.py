"""A mistake gets one message with its cause, before Ray starts."""

import json
import os
import shutil
import socket
import subprocess
import sys
from unittest.mock import patch

import pytest
from PIL import Image

from tests.runs.launcher import ROOT, small_run
from tests.videos import video_rows
from verl_pepo.cli import main
from verl_pepo.config.resolve import apply, writable
from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows
from verl_pepo.launch import train as launch
from verl_pepo.launch.checks.prompts import check_prompts
from verl_pepo.launch.resolve import checked_config

ACTOR = "actor_rollout_ref.actor"


@pytest.fixture
def attempt(tiny, tmp_path, monkeypatch, capsys):
    """Runs `train` up to where Ray would start. Returns the error message, or None if it got there."""
    monkeypatch.setattr(launch, "_run", lambda *_: None)

    def run(*overrides):
        code = main(["train", "hardware=cpu", *small_run(tmp_path, tiny()), *overrides])
        errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("error: ")]
        assert (code, len(errors)) in ((0, 0), (2, 1))
        return errors[0] if errors else None

    with patch.dict(os.environ):
        yield run


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("algorithm=pepo", "Choose one of: dapo, dvrp, grpo, high_entropy, noisy_rollout, papo_dapo"),
        ("algorithm.pepo.alhpa=0.1", "Did you mean algorithm.pepo.alpha?"),
        ("+algorithm.pepo.beta=1", "is not an option"),
        ("algorithm.pepo.temperature=0", "must be greater than 0"),
        ("algorithm.pepo.last_layer=32", "at most 3"),
        ("algorithm=grpo algorithm.pepo.alpha=0.1", "no effect with the grpo estimator"),
        ("algorithm.pepo.fusion=additive algorithm.pepo.alpha=0.1", "no effect with algorithm.pepo.fusion=additive"),
        ("algorithm.rollout_correction.bypass_mode=True", "skips the actor's log-prob pass"),
        (
            "algorithm=grpo trainer.log_similarity=true algorithm.rollout_correction.bypass_mode=True",
            "skips the actor's log-prob pass",
        ),
        ("algorithm=grpo algorithm.pepo.last_layer=2", "no effect with the grpo estimator"),
        ("algorithm=vppo algorithm.vppo.fraction=0", "must be greater than 0"),
        ("algorithm=grpo +algorithm.papo.gamma=1", "no effect with the grpo estimator"),
        ("algorithm=papo_grpo preset=released", "no effect with the papo_grpo estimator"),
        ("algorithm=sft", "one given response for each prompt. Set actor_rollout_ref.rollout.n=1"),
        ("algorithm=sft actor_rollout_ref.rollout.n=1 data.max_response_length=1", "has 2 tokens"),
        ("trainer.log_similarity=false", "always logs VS"),
        ("algorithm=grpo trainer.log_similarity=often", "must be a valid boolean"),
        ("trainer.shaded_replies_freq=0.5", "must be a valid integer"),
        (f"{ACTOR}.policy_loss.loss_mode=geo_mean", "undoes token weights"),
        (f"{ACTOR}.ppo_micro_batch_size_per_gpu=3", "do not divide"),
        (f"trainer.n_gpus_per_node=2 {ACTOR}.fsdp_config.ulysses_sequence_parallel_size=2", "needs packed batches"),
        ("actor_rollout_ref.model.use_remove_padding=True", "need flash-attn"),
        ("trainer.v1.trainer_mode=separate_async", "is not supported"),
        ("actor_rollout_ref.rollout.tensor_model_parallel_size=2", "must divide the 1 of the run"),
        ("actor_rollout_ref.model.enable_activation_offload=True", "a frozen tower has none"),
        ("actor_rollout_ref.actor.checkpoint.async_save=true", "cannot save in the background"),
        ("data.use_shm=true", "data.use_shm has no effect"),
        ("trainer.check_disk=never", "must be a valid boolean"),
        ("actor_rollout_ref.model.lora.rank=8", "adds no adapter"),
        ("data.max_prompt_length=9000", "the model holds 8192"),
        (f"trainer.n_gpus_per_node=3 {ACTOR}.use_dynamic_bsz=true", "do not divide among 3 rank(s)"),
        ("trainer.stall_timeout_s=0", "must be greater than 0"),
        ("trainer.stop_grace_s=soon", "must be a valid number"),
        ("trainer.nnodes=2", "needs a Ray cluster"),
        ("trainer.device=cuda trainer.n_gpus_per_node=512 data.train_batch_size=256", "needs 512 GPU(s)"),
        (f"{ACTOR}.ppo_mini_batch_size=64", "is more than the 4 prompts"),
        (f"{ACTOR}.ppo_micro_batch_size_per_gpu=2 {ACTOR}.ppo_max_token_len_per_gpu=99", "is a number of rows"),
        (f"{ACTOR}.use_dynamic_bsz=true actor_rollout_ref.rollout.log_prob_use_dynamic_bsz=false", "must be equal"),
        ("trainer.ref_gpus_per_node=3", "among 3 rank(s)"),
        (f"trainer.ref_gpus_per_node=1 {ACTOR}.use_kl_loss=False", "there is no reference"),
        ("reward.custom_reward_function.name=misspelt", "misspelt"),
        ("reward.custom_reward_function.path=missing.py", "missing.py does not exist"),
        (f"{ACTOR}.policy_loss.loss_mode=gpso", "gspo"),
        ("data.train_files=missing.parquet", "Run `verl-pepo prepare` first"),
        ("data.train_batch_size=8", "has 4 usable rows"),
        ("+data.mm_processor_kwargs.max_pixels=5000", "only together"),
    ],
)
def test_a_bad_setting(attempt, tmp_path, overrides, message):
    assert message in attempt(*overrides.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"model_type": "qwen2"}, "'qwen2' of {} is text-only"),
        ({"model_type": "paligemma", "vision_config": {}}, "'paligemma' of {} is not supported"),
        ({"model_type": "paligemma", "vision_config": {}}, "docs/models.md shows how"),
        ({"model_type": "internvl_chat", "auto_map": {"AutoConfig": "own.Config"}}, "OpenGVLab/InternVL3-2B-hf"),
    ],
)
def test_a_model_that_we_cannot_train_is_refused_by_name(attempt, tmp_path, config, message):
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert message.format(tmp_path) in attempt(f"actor_rollout_ref.model.path={tmp_path}")


@pytest.mark.parametrize(
    ("family", "missing", "message"),
    [
        ("idefics3", "tokenizer.json", "The tokenizer of {} has no vocabulary"),
        ("qwen2_5_vl", "tokenizer*", "The tokenizer of {} has no vocabulary"),
        ("idefics3", "tokenizer*", "Cannot load the tokenizer and config of {}"),
        ("idefics3", "chat_template*", "{} has no chat template"),
        ("idefics3", "*processor*", "{} has no processor"),
    ],
)
def test_a_file_that_the_models_folder_lacks_is_named(attempt, tiny, tmp_path, family, missing, message):
    model = shutil.copytree(tiny(family), tmp_path / "model", ignore=shutil.ignore_patterns(missing))
    assert message.format(model) in attempt(f"actor_rollout_ref.model.path={model}")


def test_a_chat_template_may_come_from_the_config(attempt, tiny, tmp_path, monkeypatch):
    model = shutil.copytree(tiny(), tmp_path / "model", ignore=shutil.ignore_patterns("chat_template*"))
    monkeypatch.setenv("TEMPLATE", (tiny() / "chat_template.jinja").read_text())
    for key in ("actor_rollout_ref.model.custom_chat_template", "+data.apply_chat_template_kwargs.chat_template"):
        assert attempt(f"actor_rollout_ref.model.path={model}", f"{key}=${{oc.env:TEMPLATE}}") is None


def test_gemma_is_not_given_an_attention_that_would_make_its_images_causal(attempt, tiny):
    gemma, attention = f"actor_rollout_ref.model.path={tiny('gemma3')}", "actor_rollout_ref.model.override_config"
    assert "attend both ways" in attempt(gemma, f"{attention}.attn_implementation=flash_attention_2")
    assert "attend both ways" in attempt(gemma, "actor_rollout_ref.savings.shared_prompts=true")
    assert checked_config(["model=gemma3_4b"]).actor_rollout_ref.model.override_config == {
        "attn_implementation": "sdpa"
    }


def test_a_baseline_that_logs_vs_takes_its_options(attempt):
    assert attempt("algorithm=grpo", "trainer.log_similarity=true", "algorithm.pepo.last_layer=2") is None


def test_an_image_over_the_prompt_limit_is_counted_before_training(attempt, tmp_path, caplog):
    sides = {"a": 56, "b": 56, "huge": 2000, "c": 56, "d": 56}
    rows = [Row(name, f"{IMAGE_MARKER}What?", [Image.new("RGB", (side, side))], "1") for name, side in sides.items()]
    write_rows(rows, "generated", tmp_path / "mixed.parquet")
    options = f"data.train_files={tmp_path / 'mixed.parquet'}", "data.max_prompt_length=60"

    error = attempt(*options)
    assert "1 of 5 prompts" in error and "row huge" in error
    assert attempt(*options, "data.filter_overlong_prompts=True") is None
    assert "1 of 5 prompts" in caplog.text


def test_what_cannot_take_a_video_is_named_before_training(attempt, tiny, tmp_path):
    write_rows(video_rows(), "generated", tmp_path / "videos.parquet")
    videos = f"data.train_files={tmp_path / 'videos.parquet'}", "data.max_prompt_length=1024"
    assert attempt(*videos) is None and attempt(*videos, "algorithm=vgpo") is None
    assert "papo_grpo changes the images. A video has no other view" in attempt(*videos, "algorithm=papo_grpo")
    assert "Gemma 3 (model type 'gemma3') takes no videos" in attempt(
        *videos, f"actor_rollout_ref.model.path={tiny('gemma3')}"
    )
    assert "3 of 4 prompts" in attempt(videos[0], "data.max_prompt_length=50")


def test_vllms_batch_is_made_to_hold_a_whole_video(tiny, tmp_path):
    write_rows(video_rows(), "generated", tmp_path / "videos.parquet")
    rollout, data = (
        "actor_rollout_ref.rollout",
        (f"data.train_files={tmp_path / 'videos.parquet'}", "data.max_prompt_length=1024"),
    )
    options = "hardware=cpu", *small_run(tmp_path, tiny()), *data, f"{rollout}.name=vllm"
    assert not check_prompts(writable(checked_config(options)))
    changes = check_prompts(writable(checked_config([*options, f"{rollout}.max_num_batched_tokens=16"])))
    assert 60 < changes[f"{rollout}.max_num_batched_tokens"] < 1024


def test_an_earlier_run_is_neither_overwritten_nor_resumed_under_other_settings(attempt, tmp_path):
    assert attempt() is None
    (tmp_path / "run" / "metrics.jsonl").write_text('{"step": 1, "data": {}}\n')
    assert "would overwrite" in attempt("trainer.resume_mode=disable")
    assert "algorithm.pepo.alpha was 0.05, now 0.1" in attempt("algorithm.pepo.alpha=0.1")
    method = ROOT / "examples/picture_gain.py"
    assert f"algorithm.method was not set, now {method}" in attempt(f"algorithm.method={method}")


def test_a_job_may_not_write_into_its_working_directory(attempt):
    os.environ["RAY_JOB_CONFIG_JSON_ENV_VAR"] = json.dumps({"runtime_env": {"working_dir": "gcs://package.zip"}})
    assert "storage that all nodes share" in attempt("trainer.default_local_dir=runs/mine")


def test_another_verl_is_refused(attempt, monkeypatch):
    monkeypatch.setattr("verl_pepo.versions.version", lambda name: "0.10.0")
    assert "pip install verl==0.9.1" in attempt()


def test_the_demo_keeps_out_of_a_used_folder(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert "not an empty folder" in capsys.readouterr().err


@pytest.mark.parametrize(("offline", "remedy"), [("1", "Unset HF_HUB_OFFLINE"), ("0", "Check the network")])
def test_the_pretrained_demo_without_a_network_names_the_remedy(tmp_path, offline, remedy):
    with socket.socket() as closed:  # bound, and not listening
        closed.bind(("127.0.0.1", 0))
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{closed.getsockname()[1]}", "HF_HUB_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-m", "verl_pepo", "demo", "--pretrained", "--out", str(tmp_path / "demo")]
        env = os.environ | hub | {"HF_HUB_OFFLINE": offline}
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "(518 MB)" in done.stdout and not (tmp_path / "demo").exists()
    assert remedy in done.stderr and "hf download" in done.stderr and "Traceback" not in done.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "verl_pepo", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "train" in done.stdout and "argparse" in imported
    assert not imported & {"torch", "ray", "verl", "transformers"}


def test_a_run_without_validation_still_suggests_the_held_out_rows(tiny, tmp_path, monkeypatch):
    config = checked_config(["hardware=cpu", *small_run(tmp_path, tiny())])
    monkeypatch.setattr(launch.run_folder, "latest_checkpoint", lambda folder: folder)
    apply(config, {"data.val_files": config.data.train_files})
    assert "test.parquet" in launch.next_steps(config) and "train.parquet" not in launch.next_steps(config)
