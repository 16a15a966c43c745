"""Every shipped config composes, passes the checks, and holds the paper's settings."""

import os
import re
import shlex
from functools import cache
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from verl_pepo.config.checks.workers import check_with_verl
from verl_pepo.config.resolve import writable
from verl_pepo.launch.config import GROUPS, choices
from verl_pepo.launch.resolve import checked_config

# The paper's table of hyperparameters, for its tasks 1 to 5.
TASKS = ("geometry", "grounding", "classification", "puzzle", "virl39k")
TABLE = {
    "actor_rollout_ref.actor.optim.optimizer": ["AdamW"] * 5,
    "actor_rollout_ref.model.lora_rank": [0] * 5,
    "actor_rollout_ref.actor.fsdp_config.mixed_precision.param_dtype": ["bf16"] * 5,
    "actor_rollout_ref.model.enable_gradient_checkpointing": [True] * 5,
    "actor_rollout_ref.rollout.n": [8] * 5,
    "actor_rollout_ref.rollout.temperature": [1.0] * 5,
    "actor_rollout_ref.rollout.top_p": [1.0] * 5,
    "actor_rollout_ref.actor.fsdp_config.reshard_after_forward": [False] * 5,
    "actor_rollout_ref.actor.ppo_epochs": [1] * 5,
    "actor_rollout_ref.actor.freeze_vision_tower": [True] * 5,
    "actor_rollout_ref.actor.optim.lr": [1e-6, 2e-6, 2e-6, 1e-6, 1e-6],
    "actor_rollout_ref.actor.optim.lr_scheduler_type": ["cosine"] * 4 + ["constant"],
    "trainer.total_epochs": [1, 1, 4, 1, 2],
    "actor_rollout_ref.actor.use_kl_loss": [True] * 5,
    "actor_rollout_ref.actor.kl_loss_coef": [0.001] * 4 + [0.01],
    "actor_rollout_ref.rollout.name": ["vllm"] * 5,
    "actor_rollout_ref.model.override_config.attn_implementation": ["flash_attention_2"] * 5,
    "data.max_response_length": [1024, 512, 512, 512, 1024],
    "algorithm.pepo.alpha": [0.05, 0.05, 0.02, 0.1, 0.1],
    "trainer.n_gpus_per_node": [8] * 5,
}
PER_DEVICE = [2, 4, 2, 4, 4]
ACCUMULATION_STEPS = [4, 2, 2, 2, 32]


@cache
def config(*overrides):
    return checked_config(overrides)


@pytest.mark.parametrize("choice", [f"{group}={name}" for group in GROUPS for name in choices(group)])
def test_every_choice_composes_and_verl_accepts_it(choice):
    check_with_verl(writable(config(choice, *["hardware=cpu"] * choice.startswith("task=demo"))))


@pytest.mark.parametrize(("column", "task"), list(enumerate(TASKS)))
def test_a_task_has_the_papers_hyperparameters(column, task):
    recipe = config(f"task={task}")
    assert {key: OmegaConf.select(recipe, key) for key in TABLE} == {key: row[column] for key, row in TABLE.items()}
    actor = recipe.actor_rollout_ref.actor
    assert actor.ppo_mini_batch_size == recipe.data.train_batch_size
    assert recipe.data.train_batch_size * 8 == 8 * PER_DEVICE[column] * ACCUMULATION_STEPS[column]
    assert recipe.reward.custom_reward_function.name == task


@pytest.mark.parametrize("algorithm", ["grpo", "dapo", "pepo_grpo", "pepo_dapo", "high_entropy"])
def test_an_algorithm_has_the_papers_loss(algorithm):
    recipe = config(f"algorithm={algorithm}")
    actor, method = recipe.actor_rollout_ref.actor, recipe.algorithm
    found = actor.clip_ratio_low, actor.clip_ratio_high, actor.loss_agg_mode, method.mask_truncated
    if "dapo" in algorithm:
        assert found == (0.2, 0.28, "token-mean", True)
        assert method.filter_groups.enable and method.filter_groups.max_num_gen_batches == 1 + 3
    else:
        assert found == (0.2, 0.2, "seq-mean-token-mean", False)
        assert not method.filter_groups.enable
    assert method.adv_estimator == {"dapo": "grpo"}.get(algorithm, algorithm)


@pytest.mark.parametrize(
    ("algorithm", "responses", "clip", "kl", "resamples", "reward"),
    [
        ("papo_grpo", 5, 0.3, 0.01, False, None),
        ("papo_dapo", 5, 0.28, 0, True, None),
        ("vppo", 8, 0.28, 0, True, "acc"),
        ("vgpo", 8, 0.28, 0, True, "acc"),
    ],
)
def test_a_rival_has_its_authors_settings(algorithm, responses, clip, kl, resamples, reward):
    recipe = config("task=virl39k", f"algorithm={algorithm}")
    actor, method = recipe.actor_rollout_ref.actor, recipe.algorithm
    assert (actor.clip_ratio_low, actor.clip_ratio_high, actor.clip_ratio_c) == (0.2, clip, 3)
    assert (actor.loss_agg_mode, actor.freeze_vision_tower, method.mask_truncated) == ("token-mean", False, False)
    assert (recipe.actor_rollout_ref.rollout.n, actor.use_kl_loss * actor.kl_loss_coef) == (responses, kl)
    assert (method.filter_groups.enable, method.reward_part) == (resamples, reward)
    assert method.filter_groups.metric == (reward or "reward")


def test_the_demos_task_has_the_demos_model_unless_another_is_named():
    def path(*more):
        return config("task=demo", "hardware=cpu", *more).actor_rollout_ref.model.path

    assert os.path.normpath(path("algorithm=vppo")) == "runs/demo/model"
    assert path("actor_rollout_ref.model.path=mine") == "mine" and "SmolVLM" in path("model=smolvlm_256m")


def test_the_baseline_and_the_preset():
    assert config("algorithm=high_entropy").algorithm.high_entropy.fraction == 0.2
    released = config("preset=released").algorithm.pepo
    assert (released.temperature, released.first_layer) == (1.8, 0)


def documented_overrides():
    text = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
    return sorted(set(re.findall(r"^\|.*\| `(task=[^`]+)` \|", text, re.MULTILINE)))


@pytest.mark.slow
def test_every_documented_recipe_composes():
    recipes = documented_overrides()
    assert len(recipes) > 50
    for recipe in recipes:
        assert config(*shlex.split(recipe)).trainer.v1.trainer_mode == "pepo_sync"
