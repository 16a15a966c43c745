"""The estimate's parts against what the real actor allocates on the CPU, under the settings of the GPU recipes."""

from dataclasses import replace

import pytest
import torch
from transformers import AutoConfig, AutoModelForImageTextToText

from tests.memory import held, peak_bytes
from tests.methods.steps import nested
from tests.processes import in_ranks
from tests.tiny_models import FAMILIES, in_tower, load
from tests.workers.actor_step import ACTOR, MODEL, as_batch, build_actor, only, responses
from verl_pepo.config.plan import StepPlan, make_plan
from verl_pepo.config.resolve import fit_to_model
from verl_pepo.launch.config import load_config
from verl_pepo.launch.memory import MemoryEstimate
from verl_pepo.launch.shape import Shape
from verl_pepo.workers.signals import PLAN

FSDP = f"{ACTOR}.fsdp_config"
AS_ON_GPUS = (
    f"{MODEL}.enable_gradient_checkpointing=True",
    f"{FSDP}.mixed_precision.param_dtype=bf16",
    f"{ACTOR}.optim.total_training_steps=9",
    f"{ACTOR}.use_kl_loss=False",
    f"{FSDP}.reshard_after_forward=True",
    f"{ACTOR}.ppo_micro_batch_size_per_gpu=2",
)
LORA = (f"{MODEL}.lora_rank=8", f"{MODEL}.lora.merge=True", f"{FSDP}.model_dtype=bf16")
ZERO_2 = (f"{FSDP}.reshard_after_forward=False",)
# Small, since most CPUs multiply bfloat16 slowly.
WIDE = {"intermediate_size": 688, "num_hidden_layers": 6}  # in Qwen2.5-VL-3B's proportion to the width of 128
NARROW = WIDE | {"hidden_size": 64, "intermediate_size": 344, "num_attention_heads": 1, "num_key_value_heads": 1}
WORDY = NARROW | {"vocab_size": 4096, "num_hidden_layers": 1}
BY_TOKENS = (f"{ACTOR}.use_dynamic_bsz=true", f"{ACTOR}.ppo_max_token_len_per_gpu=448")
UNSHARED = only("response_logits", "chunked_logits", "picture_cache", "single_pass")
ONE_ROW = f"{ACTOR}.ppo_micro_batch_size_per_gpu=1"
# The part that takes the most, the model's sizes, the lengths of question and response, the ranks and the overrides.
CASES = {
    "full, ZeRO-2": ("optimizer", WIDE, (1, 8), 1, ZERO_2),
    "full, two ranks": ("optimizer", WIDE, (1, 8), 2, ("trainer.n_gpus_per_node=2",)),
    "LoRA": ("weights", WIDE, (1, 8), 1, LORA),
    "checkpointing": ("activations", NARROW, (1, 192), 1, (*LORA, *UNSHARED)),
    "no checkpointing": (
        "activations",
        NARROW,
        (1, 128),
        1,
        (f"{MODEL}.enable_gradient_checkpointing=False", *UNSHARED),
    ),
    "held prompt": ("activations", NARROW, (256, 16), 1, (*LORA, ONE_ROW)),
    "logits": ("logits", WORDY, (1, 256), 1, (*LORA, "actor_rollout_ref.savings.chunked_logits=false")),
    "chunked logits": ("logits", WORDY | {"vocab_size": 16384}, (1, 256), 1, LORA),
    "token budget": ("activations", NARROW, (1, 128), 1, (*LORA, *BY_TOKENS)),
    "logits, no savings": ("logits", WORDY, (1, 96), 1, (*LORA, *only())),
    "fused logits": ("logits", WORDY | {"vocab_size": 2048}, (1, 260), 1, (*LORA, f"{MODEL}.use_fused_kernels=True")),
}
QUICK = ("held prompt", "chunked logits", "token budget")


def resized(source, folder, sizes):
    config = AutoConfig.from_pretrained(source)
    config.text_config.update(sizes)
    config.text_config.layer_types = ["full_attention"] * config.text_config.num_hidden_layers
    config.vision_config.out_hidden_size = config.text_config.hidden_size
    config.tie_word_embeddings = config.text_config.tie_word_embeddings = True
    AutoModelForImageTextToText.from_config(config).save_pretrained(folder)
    load(source)[1].save_pretrained(folder)
    return folder


def measure(config, rows):
    """The bytes at rest after one step, and the most on top of those during the next."""
    worker, hf_config = build_actor(config)
    engine, processor = worker.actor.engine, worker.actor.model_config.processor
    is_single = config.actor_rollout_ref.savings.single_pass
    requests = {PLAN: StepPlan(make_plan(config, hf_config), 1, 1, logs_similarity=True, single_pass=is_single)}

    def step(rows):
        size = len(rows) * torch.distributed.get_world_size()
        if not is_single:
            worker.compute_log_prob(as_batch(rows, processor, calculate_entropy=True, compute_loss=False, **requests))
        batch = as_batch(rows, processor, global_batch_size=size, mini_batch_size=size, **requests)
        for name, value in (("old_log_probs", -6.0), ("advantages", 1.0)):
            batch[name] = nested([torch.full((len(row.response_ids),), value) for row in rows])
        worker.update_actor(batch)

    step([replace(row, response_ids=row.response_ids[:2], mask=[1, 1]) for row in rows[:2]])
    moments = held(state[name] for state in engine.optimizer.state.values() for name in ("exp_avg", "exp_avg_sq"))
    plan = MemoryEstimate(config, Shape.of(hf_config, config.actor_rollout_ref.model))
    return plan, held(engine.module.parameters()), moments, peak_bytes(lambda: step(rows))


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_the_update_takes_what_was_estimated(case, tiny, tmp_path):
    largest, sizes, (question, length), ranks, overrides = CASES[case]
    folder = resized(tiny(), tmp_path, sizes)
    # A group of several micro-batches, so that gradients accumulate; one token less in a row, so that it is padded.
    rows = responses(load(tiny())[1], images=(1,), lengths=(length, length - 1), question="?" * question, sizes=[4])
    lengths = f"data.max_prompt_length={len(rows[0].prompt_ids)}", f"data.max_response_length={length}"
    config = load_config(["hardware=cpu", f"{MODEL}.path={folder}", *AS_ON_GPUS, *lengths, *overrides])

    plan, stored, moments, peak = in_ranks(measure, config, rows, ranks=ranks)[0]
    plan.rollout_sleeps = True
    parts = plan.phases(0)["the update"]
    del parts["reserve"]
    ratio = sum(parts.values()) / (stored + moments + peak)
    print(f"{case}: {(stored + moments + peak) / 2**20:.1f} MiB, and the estimate is {ratio:.2f} times that")
    assert (plan.stored, plan.moments) == (stored, moments)
    assert max(parts, key=parts.get) == largest
    if ranks == 1:  # gloo's threads free tensors where the profiler does not see it
        assert 0.95 < ratio < 1.4


@pytest.mark.parametrize("family", FAMILIES)
def test_each_familys_weights_and_cache(family, tiny):
    config = load_config([f"{MODEL}.path={tiny(family)}", f"{MODEL}.override_config.attn_implementation=sdpa"])
    model = load(tiny(family))[0].bfloat16()
    plan = MemoryEstimate(config, Shape.of(fit_to_model(config), config.actor_rollout_ref.model))
    cache = model(input_ids=torch.arange(40, 47)[None], use_cache=True).past_key_values

    assert plan.rollout_weights == held(model.parameters())
    assert plan.trained == sum(weight.numel() for name, weight in model.named_parameters() if not in_tower(name))
    assert 7 * plan.cache_per_token == held(states for layer in cache.layers for states in (layer.keys, layer.values))
