"""A prompt runs through the decoder once for its group at any micro-batch size, and the step stays the same."""

import logging
import os
import random
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch

from tests.processes import isolated
from tests.tiny_models import FAMILIES, load
from tests.workers.actor_step import (
    ACTOR,
    MODEL,
    PACKED,
    SAVINGS,
    STAND_INS,
    actor_config,
    as_batch,
    assert_same_step,
    build_actor,
    only,
    responses,
    run_step,
    run_steps,
    update_error,
)
from verl_pepo.workers.savings.micro_batches import RowSize, RowSpan, TokenLimits, plan, sharing_order

ONE_AT_ONCE = (f"{ACTOR}.ppo_micro_batch_size_per_gpu=1",)
AS_ON_GPUS = (
    *PACKED,
    f"{MODEL}.enable_gradient_checkpointing=True",
    f"{ACTOR}.fsdp_config.reshard_after_forward=False",
)
DYNAMIC = (f"{ACTOR}.use_dynamic_bsz=True", f"{ACTOR}.ppo_max_token_len_per_gpu=140")


def unequal_groups(processor):
    """Only the images tell them apart. Two ranks get groups of 5 and 3, and of 2, 4 and 2, each in no order."""
    rows = responses(processor, images=(1, 0, 1, 2, 1), sizes=(5, 3, 2, 4, 2), question="What is it?")
    return [row for start in (0, 8) for row in random.Random(0).sample(rows[start : start + 8], 8)]


def skipped(step):
    return torch.tensor(step.metrics["shared_token_fraction"]).mean().item()


def most_that_sharing_skips(rows):
    once = sum({row.group: len(row.prompt_ids) for row in rows}.values())
    prompts = sum(len(row.prompt_ids) for row in rows)
    return (prompts - once) / (prompts + sum(len(row.response_ids) for row in rows))


@pytest.mark.parametrize(("ranks", "mode"), [(1, ()), (2, AS_ON_GPUS)], ids=["one rank, padded", "two ranks, packed"])
@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "gemma3"])
def test_the_step_is_the_same_in_micro_batches_of_one(family, ranks, mode, tiny):
    rows = unequal_groups(load(tiny(family))[1])
    plain, step = run_steps(tiny(family), rows, [(*mode, *only()), (*mode, *ONE_AT_ONCE)], ranks)
    assert_same_step(step, plain)
    assert skipped(step) == pytest.approx(most_that_sharing_skips(rows)) if ranks == 1 else skipped(step) > 0.3


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen2_5_vl", only("shared_prompts")),
        ("qwen3_vl", (*AS_ON_GPUS, *DYNAMIC, f"{MODEL}.use_fused_kernels=True")),
        ("internvl", (f"{ACTOR}.freeze_vision_tower=False", "algorithm.pepo.measure=l2")),
        ("qwen2_5_vl", (f"{ACTOR}.fsdp_config.use_no_sync_for_gradient_accumulation=True", "algorithm=papo_grpo")),
        ("qwen2_5_vl", (STAND_INS, f"{ACTOR}.strategy=fsdp", f"{ACTOR}.ppo_micro_batch_size_per_gpu=2")),
    ],
    ids=["alone", "dynamic, fused", "a tower that trains, a distance", "one gradient sync, a loss term", "fsdp1"],
)
def test_other_modes(family, options, tiny):
    rows = unequal_groups(load(tiny(family))[1])
    options = *ONE_AT_ONCE, *options, "++algorithm.pepo.first_layer=0"
    plain, step = run_steps(tiny(family), rows, [(*options, *only()), options], ranks=2)
    assert_same_step(step, plain)
    assert skipped(step) > 0.1


def _sequences(config, rows):
    """The length of each sequence through the decoder in an update, after the self-check."""
    worker, _ = build_actor(config)
    processor, lengths = worker.actor.model_config.processor, []
    worker.compute_log_prob(as_batch(rows, processor, compute_loss=False))
    norm = worker.actor.engine.module.get_decoder().norm
    norm.register_forward_pre_hook(lambda _, args: lengths.append(args[0].shape[1]))
    update = as_batch(rows, processor, global_batch_size=len(rows), mini_batch_size=len(rows))
    update["advantages"] = update["old_log_probs"] = update["response_mask"].float()
    worker.update_actor(update)
    return lengths


def test_a_small_micro_batch_bounds_the_sequence_and_keeps_the_saving(tiny):
    rows = responses(load(tiny())[1], images=(1,), sizes=(8,), lengths=(10,))
    prompt = len(rows[0].prompt_ids)
    assert isolated(_sequences, actor_config(tiny(), *ONE_AT_ONCE), rows) == [prompt, *[10] * 8]


def _broken(fault, log):
    from tests import gpu_stand_ins
    from verl_pepo.workers.savings import attention, self_check, shared_prompts

    self_check.logger.addHandler(logging.FileHandler(log))

    def top_left(q, k, v, softmax_scale, causal):
        q, k, v = (states.transpose(0, 1) for states in (q, k, v))
        options = {"is_causal": causal, "scale": softmax_scale, "enable_gqa": True}
        return torch.nn.functional.scaled_dot_product_attention(q, k, v, **options).transpose(0, 1)

    if fault == "the mask of FlashAttention 2.0":
        gpu_stand_ins.attention = top_left
    elif fault == "held keys are wrong" and os.environ["RANK"] == "1":
        shared_prompts.PrefixCache.cut = staticmethod(lambda tensor: tensor / 2)
    elif fault == "another attention":
        attention._ATTENTION = "sdpa"
        attention.AttentionInterface.register = lambda *args: None


@pytest.mark.parametrize(
    ("fault", "ranks", "reason"),
    [
        ("the mask of FlashAttention 2.0", 1, "log-probs are off by"),
        ("held keys are wrong", 2, "log-probs are off by"),
        ("another attention", 1, "another library has replaced"),
    ],
)
def test_the_self_check_catches_broken_sharing_and_the_step_goes_on_unshared(fault, ranks, reason, tiny, tmp_path):
    rows = responses(load(tiny())[1], images=(1, 1))
    plain = run_step(tiny(), rows, *PACKED, *only(*SAVINGS[:2]), ranks=ranks)
    step = run_step(tiny(), rows, *PACKED, ranks=ranks, prepare=partial(_broken, fault, tmp_path / "log"))
    assert (step.sharing_passed, skipped(step)) == (False, 0)
    assert_same_step(step, plain)
    (line,) = (tmp_path / "log").read_text().splitlines()
    assert "FAILED THEIR SELF-CHECK" in line and reason in line


IN_16_BITS = (STAND_INS, f"{ACTOR}.fsdp_config.mixed_precision.param_dtype=bf16")


def _kernel_calls(config, rows):
    """The calls of torch's kernel in a pass after the self-check, and the model's layers."""
    from verl_pepo.workers.savings import attention

    worker, hf_config = build_actor(config)
    batch = partial(as_batch, rows, worker.actor.model_config.processor, compute_loss=False)
    worker.compute_log_prob(batch())
    with patch.object(attention, "varlen_attn", wraps=attention.varlen_attn) as kernel:
        worker.compute_log_prob(batch())
    return kernel.call_count, hf_config.text_config.num_hidden_layers


def test_without_flash_attn_a_layer_makes_one_call_to_torchs_kernel(tiny):
    rows = responses(load(tiny())[1], images=(1,), sizes=(4,), lengths=(3,))
    calls, layers = isolated(_kernel_calls, actor_config(tiny(), *IN_16_BITS), rows)
    assert calls == layers


def _broken_kernel(fault, log):
    from verl_pepo.workers.savings import attention, self_check

    self_check.logger.addHandler(logging.FileHandler(log))
    kernel = attention.varlen_attn

    def broken(query, key, value, *bounds, **options):
        if fault == "it raises":
            raise RuntimeError("no kernel image is available")
        if fault == "no causal mask":
            options["window_size"] = (-1, -1)
        if fault == "no gradient for the keys":
            key = key.detach() + 0 * key
        is_in_model = len(query) != 221
        return kernel(query, key, value * (-30 if fault == "in the model" and is_in_model else 1), *bounds, **options)

    if os.environ["RANK"] == "0":
        attention.varlen_attn = broken


@pytest.mark.parametrize(
    ("fault", "ranks", "reason"),
    [
        ("it raises", 2, "no kernel image"),
        ("no causal mask", 1, "is off by"),
        ("no gradient for the keys", 1, "is off by 100"),
        ("in the model", 1, "log-probs are off by"),
    ],
)
def test_a_broken_kernel_gives_way_to_a_call_for_each_sequence(fault, ranks, reason, tiny, tmp_path):
    rows, log = responses(load(tiny())[1], images=(1, 1)), tmp_path / "log"
    step = run_step(tiny(), rows, *IN_16_BITS, ranks=ranks, prepare=partial(_broken_kernel, fault, log))
    assert step.sharing_kernel == "a call for each sequence" and skipped(step) > 0
    assert update_error(step, run_step(tiny(), rows, *only())) < 0.03
    (line,) = log.read_text().splitlines()
    assert "ATTENTION FAILED ITS SELF-CHECK" in line and reason in line


def _verdict(fault):
    from verl_pepo.workers.savings.self_check import sharing_agrees

    torch.distributed.init_process_group("gloo")
    plain = -torch.rand(1000)
    own = plain + 0.04 + fault * (torch.arange(1000) < 4)
    attention = SimpleNamespace(suits_built_in=lambda *_: False)
    return sharing_agrees(attention, [plain], [lambda: [own]], torch.bfloat16, None)


@pytest.mark.parametrize("fault", [0, 1])
def test_in_16_bits_a_long_response_may_round_but_not_open_wrongly(fault):
    assert isolated(_verdict, fault) == (not fault)


def group(number, prompt, *responses, whole=False):
    return [RowSize(number, prompt, response, whole) for response in responses]


def test_groups_that_fit_take_one_round_and_others_are_held():
    rows = group(0, 100, *[10] * 4) + group(1, 100, *[10] * 4) + group(2, 100, *[90] * 4)
    assert plan([rows], TokenLimits(300, 1000)) == [
        RowSpan(range(8)),
        RowSpan(range(8, 12), (range(8, 10), range(10, 12))),
    ]
    assert plan([rows], TokenLimits(300, 1000, hold=False))[1:] == [RowSpan(range(8, 10)), RowSpan(range(10, 12))]


def test_a_short_prompt_gets_no_round_of_its_own():
    assert not any(span.micro_batches for span in plan([group(0, 10, *[200] * 8)], TokenLimits(420, 1000)))


@pytest.mark.parametrize("seed", range(20))
def test_any_plan_takes_each_row_once_within_the_limits(seed):
    rng, ranks = random.Random(seed), []
    for _ in range(rng.randint(1, 4)):
        rows = []
        while len(rows) < 24:
            whole = rng.random() < 0.1
            lengths = [rng.randint(1, 200) for _ in range(1 if whole else rng.randint(1, 8))]
            rows += group(len(rows), rng.randint(1, 400), *lengths, whole=whole)
        ranks.append([rows[at] for at in sharing_order(rows[:24])])
    limits = TokenLimits(rng.randint(600, 2000), rng.randint(200, 1000))
    row_spans = plan(ranks, limits)

    assert [at for own in row_spans for rows in own.micro_batches or [own.rows] for at in rows] == list(range(24))
    for rows in ranks:
        for span in row_spans:
            prompts = sum({rows[at].group: rows[at].prompt for at in span.rows}.values())
            assert not (span.micro_batches and any(rows[at].whole for at in span.rows))
            for tail in span.micro_batches or [span.rows]:
                responses = sum(rows[at].response for at in tail)
                assert prompts + responses <= limits.tokens and responses <= limits.logits
