# @package _global_
defaults:
  - /options/noisy_rollout
  - _self_
algorithm:
  adv_estimator: noisy_rollout
actor_rollout_ref:
  actor:
    loss_agg_mode: token-mean
    use_kl_loss: false
    entropy_coeff: 0.001  # in the authors' code, and not in their paper
  rollout:
    n: 12
    calculate_log_probs: false  # those of the noised image are not comparable with the actor's
