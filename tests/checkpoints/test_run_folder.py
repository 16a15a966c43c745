"""What a launch does with the folder that a kill, or another run, has left."""

import json
import os
from copy import deepcopy
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from verl_pepo.checkpoints import resume, run_folder
from verl_pepo.errors import UserError
from verl_pepo.launch.config import load_config

MARKER = "latest_checkpointed_iteration.txt"
LINE = '{"step": 1, "data": {"a": 1}}\n'


@pytest.fixture(scope="module")
def base():
    return load_config(["hardware=cpu", "actor_rollout_ref.model.path=hdfs://models/small"])


@pytest.fixture
def launch(base, tmp_path):
    def run(changes=None, meanwhile=lambda: None):
        config = deepcopy(base)
        for key, value in {"trainer.default_local_dir": str(tmp_path), **(changes or {})}.items():
            OmegaConf.update(config, key, value, force_add=True)
        with run_folder.claimed(config, resume.check_unused_or_resumable(config)):
            meanwhile()

    run()
    (tmp_path / "metrics.jsonl").write_text(LINE)
    return run


def save(folder, step, whole=True):
    (folder / f"global_step_{step}" / "actor").mkdir(parents=True)
    (folder / f"global_step_{step}" / "actor" / "model_world_size_1_rank_0.pt").touch()
    if whole:
        (folder / f"global_step_{step}" / "data.pt").touch()
        (folder / MARKER).write_text(str(step))


def test_killed_before_the_first_checkpoint_it_starts_again_and_keeps_the_metrics(launch, tmp_path):
    launch()
    assert (tmp_path / "metrics.jsonl.1").read_text() == LINE and not (tmp_path / "metrics.jsonl").exists()


def test_a_run_that_only_validated_binds_the_folder_to_nothing(launch, tmp_path):
    with pytest.raises(UserError, match="seed was 0"):
        launch({"seed": 1})
    (tmp_path / "metrics.jsonl").write_text(LINE.replace('"step": 1', '"step": 0'))
    launch({"seed": 1})
    assert run_folder.read_record(tmp_path)["config"]["seed"] == 1


def test_killed_while_writing_the_marker_or_a_metric(launch, tmp_path):
    for step in (9, 10):
        save(tmp_path, step)
    (tmp_path / MARKER).write_text("")
    (tmp_path / "metrics.jsonl").write_text(LINE + '{"step": 2, "da')
    launch()
    assert ((tmp_path / MARKER).read_text(), (tmp_path / "metrics.jsonl").read_text()) == ("10", LINE)


def test_only_whole_checkpoints_count_towards_the_limit(tmp_path):
    for step in (2, 9, 10):
        save(tmp_path, step)
    save(tmp_path, 11, whole=False)
    run_folder.prune(tmp_path, keep=2)
    assert {path.parent.name.rpartition("_")[2] for path in tmp_path.glob("*/actor")} == {"9", "10", "11"}


def test_a_second_launch_is_kept_out(launch):
    with pytest.raises(UserError, match="right now"):
        launch(meanwhile=launch)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm.pepo.temperature": 1.8}, "temperature was 1.0, now 1.8"),
        ({"algorithm.adv_estimator": "grpo"}, "was pepo_grpo, now grpo"),
        ({"actor_rollout_ref.model.path": "hdfs://models/large"}, "now hdfs://models/large"),
        ({"actor_rollout_ref.actor.ppo_epochs": 2}, "ppo_epochs was 1, now 2"),
        ({"actor_rollout_ref.rollout.top_p": 0.9}, "top_p was 1.0, now 0.9"),
        ({"actor_rollout_ref.actor.optim.lr_warmup_steps": 9}, "lr_warmup_steps was -1, now 9"),
        ({"reward.custom_reward_function.reward_kwargs.max_s": 2}, "max_s was not set, now 2"),
        ({"actor_rollout_ref.rollout.max_model_len": 300}, "max_model_len was not set, now 300"),
        ({"actor_rollout_ref.actor.checkpoint.load_contents": ["model"]}, "load_contents was"),
        ({"ray_kwargs.ray_init.runtime_env.env_vars.JUDGE_MODEL": "b"}, "JUDGE_MODEL was not set"),
        ({"data.shuffle": False}, "shuffle was True"),
        ({"data.filter_overlong_prompts": True}, "filter_overlong_prompts was False"),
        ({"tools": "zoom"}, "built-in tools was not set"),
        ({"a_new_key": 1}, "a_new_key was not set"),
        ({"actor_rollout_ref.actor.policy_loss.loss_mode": "gspo"}, "was vanilla, now gspo"),
        ({"data.mm_processor_kwargs.max_pixels": 9}, "max_pixels was not set, now 9"),
        ({"trainer.n_gpus_per_node": 2}, "saved by 1 rank"),
        ({"trainer.resume_from_path": "somewhere"}, "only work together"),
    ],
)
def test_another_run_does_not_resume_this_one(launch, tmp_path, changes, message):
    save(tmp_path, 1)
    with pytest.raises(UserError, match=message):
        launch(changes)


def test_harmless_settings_may_change_and_a_new_length_is_announced(launch, tmp_path, caplog):
    save(tmp_path, 1)
    harmless = {
        "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu": 1,
        "actor_rollout_ref.actor.fsdp_config.param_offload": True,
        "actor_rollout_ref.rollout.gpu_memory_utilization": 0.3,
        "actor_rollout_ref.savings.shared_prompts": False,
        "data.max_prompt_length": 9000,
        "trainer.save_freq": 7,
        "ray_kwargs.ray_init.runtime_env.env_vars.NCCL_DEBUG": "INFO",
        "reward.custom_reward_function.reward_kwargs.token": "a-new-secret",
    }
    launch(harmless | {"trainer.total_epochs": 2})
    assert "trainer.total_epochs was 1, now 2, so lambda" in caplog.text


def test_resuming_by_path_under_other_settings_says_so_and_records_both(launch, tmp_path, caplog):
    save(tmp_path, 1)
    by_path = {"trainer.resume_mode": "resume_path", "trainer.resume_from_path": str(tmp_path / "global_step_1")}
    launch(by_path | {"algorithm.pepo.alpha": 0.1})
    assert "alpha was 0.05, now 0.1" in caplog.text
    record = json.loads((tmp_path / "run.json").read_text())
    assert [entry["config"]["algorithm"]["pepo"]["alpha"] for entry in (*record["earlier"], record)] == [0.05, 0.1]


@pytest.mark.parametrize(
    ("step", "changes", "message"),
    [(1, {}, "would overwrite"), (2, {"actor_rollout_ref.actor.optim.lr": 0.5}, "cannot change these")],
)
def test_resuming_by_path_neither_overwrites_later_steps_nor_ignores_a_setting(
    launch, tmp_path, step, changes, message
):
    save(tmp_path, 1)
    save(tmp_path, 2)
    by_path = {"trainer.resume_mode": "resume_path", "trainer.resume_from_path": str(tmp_path / f"global_step_{step}")}
    with pytest.raises(UserError, match=message):
        launch(by_path | changes)


def test_a_later_format_is_refused(launch, tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 2, "config": {}}')
    with pytest.raises(UserError, match="format version 2"):
        launch()


def _files_of(checkpoint):
    (checkpoint / "actor").mkdir()
    for name in ("actor/model_world_size_1_rank_0.pt", "data.pt"):
        (checkpoint / name).write_text("content")


def test_everything_is_on_the_disk_before_the_marker_names_it(launch, tmp_path, monkeypatch):
    save(tmp_path, 1)
    flushed, fsync = {}, os.fsync

    def noting(descriptor):
        fsync(descriptor)
        flushed.setdefault(Path(os.readlink(f"/proc/self/fd/{descriptor}")), []).append((tmp_path / MARKER).read_text())

    monkeypatch.setattr(os, "fsync", noting)
    with run_folder.saving(tmp_path, 2, {"a": 2}) as checkpoint:
        _files_of(checkpoint)
    for path in (*checkpoint.rglob("*"), checkpoint, tmp_path / "metrics.jsonl", tmp_path):
        assert flushed[path][0] == "1", path
    assert flushed[tmp_path][-1] == "2"


def test_a_failed_save_is_removed_and_the_last_one_stays(tmp_path):
    save(tmp_path, 1)
    with pytest.raises(OSError, match="No space left"), run_folder.saving(tmp_path, 2, None) as checkpoint:
        _files_of(checkpoint)
        Path("/dev/full").write_text("a shard")
    assert list(tmp_path.glob("global_step_*")) == [run_folder.latest_checkpoint(tmp_path)] != [checkpoint]


def test_the_next_launch_removes_a_torn_save_and_no_whole_one(launch, tmp_path):
    for step in (3, 2, 1):  # as after the marker has been set back
        save(tmp_path, step)
    (tmp_path / "global_step_2" / run_folder.UNFINISHED).touch()
    launch()
    assert sorted(path.name for path in tmp_path.glob("global_step_*")) == ["global_step_1", "global_step_3"]


@pytest.mark.parametrize("logged", [1, 2, 4])
def test_the_metrics_end_with_the_checkpoints_step(launch, tmp_path, logged):
    lines = [json.dumps({"step": step, "data": {"a": step}}) + "\n" for step in range(1, logged + 1)]
    (tmp_path / "metrics.jsonl").write_text("".join(lines) + "\0\0\0\n")
    with run_folder.saving(tmp_path, 2, {"a": 2}) as checkpoint:
        _files_of(checkpoint)
    launch()
    entries = map(json.loads, (tmp_path / "metrics.jsonl").read_text().splitlines())
    assert [(entry["step"], entry["data"]["a"]) for entry in entries] == [(1, 1), (2, 2)]
