"""Which savings a run gets, and the order of rows that lets a group share its prompt."""

import random
from itertools import groupby

import pytest

from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, MODEL
from verl_pepo.config.resolve import savings_settings
from verl_pepo.errors import UserError
from verl_pepo.launch.config import load_config
from verl_pepo.trainer.grouping import grouped_order, spread_order

SECTION = "actor_rollout_ref.savings"
ALL = {"response_logits", "chunked_logits", "picture_cache", "shared_prompts", "single_pass"}


@pytest.fixture(scope="module")
def chosen(tiny):
    hf_config = load(tiny())[0].config

    def choose(*overrides):
        changes = savings_settings(load_config(overrides), hf_config)
        return {key.removeprefix(f"{SECTION}.") for key, value in changes.items() if value}

    return choose


def test_all_are_on_by_default_at_any_micro_batch_size(chosen, caplog):
    assert chosen("hardware=gpu") == chosen("hardware=gpu", f"{ACTOR}.use_dynamic_bsz=true") == ALL
    assert chosen("hardware=cpu", f"{ACTOR}.ppo_micro_batch_size_per_gpu=1") == ALL
    assert not caplog.text
    assert chosen(f"{ACTOR}.strategy=fsdp") == ALL
    assert "With FSDP1, the update shares a prompt only" in caplog.text
    assert chosen("hardware=cpu", f"{SECTION}.picture_cache=false") == ALL - {"picture_cache"}


@pytest.mark.parametrize(
    ("override", "aside"),
    [
        (f"{ACTOR}.freeze_vision_tower=false", {"picture_cache"}),
        (f"{ACTOR}.fsdp_config.forward_prefetch=true", {"picture_cache"}),
        (f"{ACTOR}.fsdp_config.ulysses_sequence_parallel_size=2", {"response_logits", "shared_prompts"}),
        (f"{ACTOR}.ppo_epochs=2", {"single_pass"}),
        (f"{ACTOR}.ppo_mini_batch_size=2", {"single_pass"}),
        ("algorithm=high_entropy", {"single_pass"}),
        ("algorithm=papo_grpo", {"single_pass", "picture_cache"}),
        ("algorithm.rollout_correction.rollout_is=token", {"single_pass"}),
        (f"{MODEL}.use_fused_kernels=true", {"chunked_logits"}),
        ("hardware=megatron", ALL),
    ],
)
def test_auto_steps_aside_visibly_where_true_is_an_error(chosen, caplog, override, aside):
    overrides = [override] if override.startswith("hardware") else ["hardware=cpu", override]
    assert chosen(*overrides) == ALL - aside
    assert {name for name in ALL if f"{name} is turned off" in caplog.text} == aside
    for name in aside:
        with pytest.raises(UserError, match=f"{name}=true cannot take effect"):
            chosen(*overrides, f"{SECTION}.{name}=true")


def test_an_adapter_on_the_output_layer_gets_whole_logits(chosen):
    lora = f"{MODEL}.lora_rank=4"
    assert chosen(lora) == chosen(lora, f"{MODEL}.target_modules=[q_proj]") == ALL
    assert chosen(lora, f"{MODEL}.target_modules=[q_proj,lm_head]") == ALL - {"chunked_logits"}


@pytest.mark.parametrize(
    "override",
    [
        f"{ACTOR}.use_kl_loss=true",
        f"{ACTOR}.entropy_coeff=0.01",
        f"{ACTOR}.policy_loss.loss_mode=dro",
        "algorithm=papo_grpo",
        "algorithm=sft",
    ],
)
def test_rows_without_advantage_are_skipped_only_if_they_have_no_gradient(chosen, override):
    no_kl = f"{ACTOR}.use_kl_loss=false"
    assert chosen(no_kl) == ALL | {"zero_advantages"}
    assert "zero_advantages" not in chosen(no_kl, override)
    with pytest.raises(UserError, match="zero_advantages=true cannot take effect"):
        chosen(no_kl, override, f"{SECTION}.zero_advantages=true")


@pytest.mark.parametrize("declares", [False, True])
def test_own_advantages_in_the_single_pass_must_declare_that_they_keep_zero(chosen, tmp_path, declares):
    (file := tmp_path / "mine.py").write_text(
        "from verl_pepo.methods import Pepo\n"
        "class Mine(Pepo):\n"
        f"    weights_scope = 'response'{'; keeps_zero = True' * declares}\n"
        "    def advantages(self, step, weights): return step.advantages[:, None] * weights\n"
    )
    assert ("zero_advantages" in chosen(f"algorithm.method={file}", f"{ACTOR}.use_kl_loss=false")) == declares


def test_a_loss_over_each_micro_batch_shares_prompts_only_when_told_to(chosen, caplog):
    loss = f"{ACTOR}.policy_loss.loss_mode=kl_cov"
    assert chosen(loss, f"{SECTION}.shared_prompts=true") == ALL
    assert "regroups the rows" in caplog.text and "is turned off" not in caplog.text
    assert chosen(loss) == ALL - {"shared_prompts"}
    assert "shared_prompts is turned off" in caplog.text


@pytest.mark.parametrize(
    ("override", "message"),
    [
        (f"{SECTION}.picture_cache=1", "must be 'auto' or a valid boolean"),
        (f"+{SECTION}.logits=true", "are:"),
        (f"{SECTION}.picture_cache_megabytes=-1", "greater than or equal to 0"),
        (f"{SECTION}.picture_cache_megabytes=8 {SECTION}.picture_cache=false", "cannot take effect"),
    ],
)
def test_a_bad_value_or_name(chosen, override, message):
    with pytest.raises(UserError, match=message):
        chosen(*override.split())


def shuffled_rows(prompts, n):
    rng = random.Random(0)
    keys = [f"prompt{prompt}_{at}_0" for prompt in range(prompts) for at in range(n)]
    rng.shuffle(keys)
    return keys, [{"prompt_len": 100, "response_len": rng.randint(1, 50)} for _ in keys]


@pytest.mark.parametrize(("prompts", "ranks", "run_length"), [(4, 1, 8), (4, 2, 8), (1, 2, 4), (3, 2, 4)])
def test_a_group_is_split_only_as_far_as_the_ranks_need(prompts, ranks, run_length):
    keys, tags = shuffled_rows(prompts, 8)
    dealt = grouped_order(keys, tags, ranks, len(keys), 8)

    assert sorted(row for rows in dealt for row in rows) == list(range(len(keys)))
    assert [len(rows) for rows in dealt] == [len(keys) // ranks] * ranks
    runs = [len(list(run)) for rows in dealt for _, run in groupby(rows, lambda row: keys[row].partition("_")[0])]
    assert min(runs) == run_length


def test_a_group_of_long_responses_is_split_if_that_evens_the_ranks_out():
    keys = [f"prompt{prompt}_{at}_0" for prompt in range(2) for at in range(8)]
    tags = [{"prompt_len": 100, "response_len": 1000 if row < 8 else 10} for row in range(16)]
    assert [sum(row < 8 for row in rows) for rows in grouped_order(keys, tags, 2, 16, 8)] == [4, 4]


def test_each_update_keeps_its_rows():
    keys, tags = shuffled_rows(4, 4)
    first, second = grouped_order(keys, tags, ranks=2, mini_batch=8, group_size=4)
    assert {*first[:4], *second[:4]} == {0, 1, 2, 3, 8, 9, 10, 11}
    assert {*first[4:], *second[4:]} == {4, 5, 6, 7, 12, 13, 14, 15}


@pytest.mark.parametrize(("taught", "ranks", "each"), [({0}, 2, [4, 4]), ({1, 3}, 2, [8, 8]), ({2}, 3, [3, 3, 2])])
def test_the_rows_that_teach_are_spread_over_the_ranks(taught, ranks, each):
    keys, _ = shuffled_rows(6, 8)
    teaches = [int(key[len("prompt")]) in taught for key in keys]
    order, share = spread_order(keys, teaches, ranks), len(keys) // ranks
    assert sorted(order) == list(range(len(keys)))
    dealt = [[keys[row][:7] for row in order[start : start + share] if teaches[row]] for start in range(0, 48, share)]
    assert list(map(len, dealt)) == each and all(len(set(groups)) == 1 for groups in dealt)
