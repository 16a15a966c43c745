"""hardware=megatron composes with every recipe, and refuses by name what was not compared with the plain formula."""

import re
from copy import deepcopy
from functools import cache

import pytest
import transformers as hf
from omegaconf import OmegaConf

from verl_pepo.config.checks.megatron import check_megatron, check_megatron_model, data_parallel_size
from verl_pepo.errors import UserError
from verl_pepo.launch.config import choices, load_config

ACTOR, MODEL, REF = (f"actor_rollout_ref.{name}" for name in ("actor", "model", "ref"))
ENGINE = f"{ACTOR}.megatron"
TENSOR, PIPELINE = f"{ENGINE}.tensor_model_parallel_size", f"{ENGINE}.pipeline_model_parallel_size"
TRANSFORMER = f"{ENGINE}.override_transformer_config"
FIRST, LAST = (f"{TRANSFORMER}.num_layers_in_{end}_pipeline_stage" for end in ("first", "last"))


@cache
def shipped():
    return load_config(["hardware=megatron"])


def changed(changes):
    config = deepcopy(shipped())
    for key, value in changes.items():
        OmegaConf.update(config, key, value, force_add=True)
    return config


def model_config(family):
    if family == "qwen2_5_vl":
        return hf.Qwen2_5_VLConfig(text_config={"num_hidden_layers": 36, "num_key_value_heads": 2})
    if family == "qwen3_vl":
        text = {"num_hidden_layers": 28, "num_key_value_heads": 8}
        return hf.Qwen3VLConfig(text_config=text, vision_config={"num_heads": 12})
    return hf.InternVLConfig()


@pytest.mark.parametrize("recipe", [f"{group}={name}" for group in ("task", "algorithm") for name in choices(group)])
def test_a_recipe_keeps_its_schedule(recipe):
    from verl.utils.config import omega_conf_to_dataclass

    config = load_config(["hardware=megatron", recipe])
    check_megatron(config)
    actor = omega_conf_to_dataclass(config.actor_rollout_ref.actor)
    assert actor.engine.strategy == config.actor_rollout_ref.ref.strategy == "megatron"
    assert actor.optim.lr_decay_style == ("constant" if recipe == "task=virl39k" else "cosine")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        (f"{ENGINE}.context_parallel_size", 2),
        (f"{ENGINE}.dynamic_context_parallel", True),
        (f"{ENGINE}.virtual_pipeline_model_parallel_size", 2),
        (f"{ENGINE}.expert_model_parallel_size", 2),
        (f"{ENGINE}.expert_tensor_parallel_size", 2),
        (f"{ENGINE}.router_replay.mode", "R2"),
        (f"{ENGINE}.use_megatron_fsdp", True),
        (f"{ENGINE}.use_mbridge", False),
        (f"{ENGINE}.vanilla_mbridge", True),
        (f"{ENGINE}.pad_to_length", True),
        (f"{ENGINE}.qat.enable", True),
        (f"{ENGINE}.dtype", "float16"),
        (f"{ENGINE}.use_remove_padding", True),
        (f"{ACTOR}.qat.enable", True),
        (f"{ACTOR}.checkpoint.async_save", True),
        (f"{TRANSFORMER}.fp8", "e4m3"),
        (f"{TRANSFORMER}.cuda_graph_impl", "local"),
        (f"{TRANSFORMER}.pipeline_model_parallel_layout", "Et|tL"),
        (f"{TRANSFORMER}.recompute_granularity", None),
        (f"{REF}.megatron.context_parallel_size", 2),
        (f"{REF}.megatron.tensor_model_parallel_size", 4),
        (f"{MODEL}.lora_rank", 8),
        (f"{MODEL}.lora.rank", 8),
        (f"{MODEL}.mtp.enable", True),
        (f"{MODEL}.use_fused_kernels", True),
        (f"{MODEL}.use_liger", True),
        (f"{MODEL}.tiled_mlp.enabled", True),
        (f"{MODEL}.enable_activation_offload", True),
        (f"{MODEL}.enable_gradient_checkpointing", False),
        (f"{MODEL}.override_config", {"attn_implementation": "sdpa"}),
        (f"{ACTOR}.optim.lr_decay_style", "linear"),
        ("actor_rollout_ref.rollout.name", "transformers"),
        ("trainer.device", "cpu"),
        (TENSOR, 0),
        (PIPELINE, "two"),
    ],
)
def test_an_option_is_refused_by_its_name(key, value):
    assert key.startswith(TRANSFORMER) or OmegaConf.select(shipped(), key, default="absent") != "absent"
    with pytest.raises(UserError, match=re.escape(key)):
        check_megatron(changed({key: value}))


def test_the_strategy_alone_points_to_the_hardware_group():
    config = load_config([f"{ACTOR}.strategy=megatron"])
    for check in (check_megatron, lambda config: data_parallel_size(config, 8)):
        with pytest.raises(UserError, match="Use hardware=megatron"):
            check(config)


def test_the_devices_hold_whole_copies_of_the_model():
    config = changed({PIPELINE: 3})
    assert data_parallel_size(config, 24) == 4
    with pytest.raises(UserError, match="must divide the 8 device"):
        check_megatron(config)


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("internvl", {}, "not 'internvl'"),
        ("qwen2_5_vl", {f"{MODEL}.use_remove_padding": True}, "does not pack"),
        ("qwen2_5_vl", {TENSOR: 4}, "2 key-value heads"),
        ("qwen3_vl", {TENSOR: 8}, "12 vision heads"),
        ("qwen2_5_vl", {PIPELINE: 8}, "36 layers do not divide"),
        ("qwen2_5_vl", {PIPELINE: 2, FIRST: 36}, "36 layers do not divide"),
        ("qwen2_5_vl", {PIPELINE: 2, FIRST: 16, LAST: 16}, "36 layers do not divide"),
        ("qwen2_5_vl", {FIRST: 16}, "has no effect"),
        ("qwen3_vl", {PIPELINE: 14}, "first 3 layers"),
        ("qwen3_vl", {PIPELINE: 2, LAST: 25}, "first 3 layers"),
    ],
)
def test_a_layout_must_fit_the_model(family, changes, message):
    with pytest.raises(UserError, match=message):
        check_megatron_model(changed(changes), model_config(family))


@pytest.mark.parametrize("changes", [{}, {PIPELINE: 4}, {PIPELINE: 3, FIRST: 4}, {PIPELINE: 4, FIRST: 5, LAST: 3}])
@pytest.mark.parametrize("family", ["qwen2_5_vl", "qwen3_vl"])
def test_a_layout_that_fits_is_accepted(family, changes):
    check_megatron_model(changed(changes), model_config(family))


def test_an_fsdp_checkpoint_is_not_resumed(tmp_path):
    (tmp_path / "global_step_2/actor").mkdir(parents=True)
    (tmp_path / "global_step_2/actor/fsdp_config.json").write_text('{"world_size": 8}')
    (tmp_path / "latest_checkpointed_iteration.txt").write_text("2")
    with pytest.raises(UserError, match="global_step_2 was saved by FSDP"):
        check_megatron_model(changed({"trainer.default_local_dir": str(tmp_path)}), model_config("qwen3_vl"))
