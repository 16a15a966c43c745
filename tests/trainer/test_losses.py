"""veRL's other policy losses under token weights, and what the launch sets or refuses for them."""

import pytest
import torch
from omegaconf import OmegaConf
from torch.testing import assert_close
from verl.trainer.ppo.core_algos import get_policy_loss_fn
from verl.utils.config import omega_conf_to_dataclass

from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, only, responses, run_steps
from verl_pepo.checkpoints.run_origin import counted_settings
from verl_pepo.config.checks.method import check_method
from verl_pepo.config.losses import loss_settings
from verl_pepo.errors import UserError
from verl_pepo.launch.config import load_config
from verl_pepo.launch.resolve import checked_config

MODE, TWICE = f"{ACTOR}.policy_loss.loss_mode", f"{ACTOR}.ppo_epochs=2"
DR_GRPO = "algorithm.norm_adv_by_std_in_grpo=false", f"{ACTOR}.loss_agg_mode=seq-mean-token-sum-norm"


@pytest.mark.parametrize(
    ("mode", "want"),
    [
        ("vanilla", [0, -0.2]),
        ("gspo", [-0.821584, -0.273861]),
        ("cispo", [-0.9, -0.2]),
        ("sapo", [-1.057517, -0.198013]),
    ],
)
def test_each_loss_keeps_the_tokens_weights(mode, want):
    actor = omega_conf_to_dataclass(load_config([]).actor_rollout_ref.actor)

    def gradient(ratios):
        log_probs = torch.tensor([ratios]).log().requires_grad_()
        arguments = torch.zeros(1, 2), log_probs, torch.tensor([[1.5, 0.5]]), torch.ones(1, 2), "token-mean", actor
        return torch.autograd.grad(get_policy_loss_fn(mode)(*arguments)[0], log_probs)[0][0].tolist()

    assert gradient([1.5, 0.8]) == pytest.approx(want, abs=1e-5)
    assert gradient([1.0, 1.0]) == pytest.approx([-0.75, -0.25], abs=1e-5)


@pytest.mark.parametrize(
    ("overrides", "want"),
    [
        ([f"{MODE}=gspo", TWICE], {"clip_ratio_low": 0.0003, "clip_ratio_high": 0.0004}),
        ([f"{MODE}=gspo", TWICE, f"{ACTOR}.clip_ratio_high=0.001"], {"clip_ratio_high": 0.001}),
        ([f"{MODE}=gspo", TWICE, f"{ACTOR}.clip_ratio=0.001"], {"clip_ratio_low": 0.001, "clip_ratio_high": 0.001}),
        ([f"{MODE}=gspo"], {"clip_ratio_low": 0.2}),
        ([f"{MODE}=cispo", TWICE, "algorithm=pepo_dapo"], {"clip_ratio_low": 10, "clip_ratio_high": 0.28}),
        ([f"{MODE}=sapo", "algorithm=papo_grpo"], {"loss_agg_mode": "seq-mean-token-mean"}),
        ([*DR_GRPO, "data.max_response_length=300"], {"loss_scale_factor": 300}),
        ([*DR_GRPO, f"{ACTOR}.loss_scale_factor=7"], {"loss_scale_factor": 7}),
    ],
)
def test_the_launch_sets_what_is_left_open(overrides, want):
    actor = checked_config(overrides).actor_rollout_ref.actor
    assert {name: actor[name] for name in want} == want


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([f"{MODE}=gspo", TWICE, f"{ACTOR}.clip_ratio_low=0.2"], "would almost never act"),
        ([f"{MODE}=sapo", f"{ACTOR}.loss_agg_mode=token-mean"], "always averages over each response"),
        ([f"{MODE}=sapo", "algorithm=vepo"], "vepo needs .*loss_agg_mode=token-mean"),
        ([f"{MODE}=sapo", f"{ACTOR}.clip_ratio_high=0.3"], "no effect with policy_loss.loss_mode=sapo"),
        ([f"{ACTOR}.loss_scale_factor=100"], "no effect with loss_agg_mode=seq-mean-token-mean"),
        (["algorithm=dvrp", "algorithm.dvrp.robustness=0", "algorithm.dvrp.noise_level=9"], "no effect with"),
        (["algorithm=tor", "algorithm.tor.reasoning_fraction=1", "algorithm.tor.top_p=0.5"], "no effect with"),
        (["algorithm=vepo", "algorithm.mask_truncated=true"], "vepo needs algorithm.mask_truncated=False"),
        (["algorithm=noisy_rollout", "algorithm.rollout_correction.rollout_is=token"], "would undo that"),
        (["algorithm=noisy_rollout", "algorithm.noisy_rollout.fraction=0.05"], "at least 1/12"),
    ],
)
def test_the_launch_refuses_what_would_be_wrong(overrides, message):
    with pytest.raises(UserError, match=message):
        checked_config(overrides)


def test_a_verl_script_keeps_its_clip_and_is_refused():
    config = load_config([f"{MODE}=gspo", TWICE, *DR_GRPO])
    assert loss_settings(config, None) == {f"{ACTOR}.loss_scale_factor": 1024}
    with pytest.raises(UserError, match=r"clip_ratio_low=0\.0003"):
        check_method(config)


def test_with_pepos_weights_one_update_is_the_same_under_each_loss_and_any_micro_batch(tiny):
    rows, micro = responses(load(tiny())[1]), f"{ACTOR}.ppo_micro_batch_size_per_gpu"
    scale = f"{ACTOR}.loss_scale_factor=12"
    variants = [[f"{MODE}={mode}"] for mode in ("vanilla", "gspo", "cispo", "sapo")]
    variants += [[*DR_GRPO, scale, f"{micro}={size}", *more] for size, more in ((1, only()), (8, []))]
    plain, *others, small, large = run_steps(tiny(), rows, variants)
    for step, want in [*((other, plain) for other in others), (small, large)]:
        assert_close(step.update, want.update, atol=1e-5, rtol=1e-3)
        assert max(change.abs().max() for change in want.update.values()) > 1e-3


@pytest.mark.parametrize("mode", ["vanilla", "kl_cov"])
def test_the_micro_batch_counts_as_a_setting_only_for_a_loss_that_depends_on_it(mode):
    actor = "actor_rollout_ref.actor"
    configs = (
        checked_config([f"{actor}.policy_loss.loss_mode={mode}", f"{actor}.ppo_micro_batch_size_per_gpu={size}"])
        for size in (2, 4)
    )
    two, four = (counted_settings(OmegaConf.to_container(config)) for config in configs)
    assert (two == four) == (mode == "vanilla")
