# @package _global_
defaults:
  - /options/vepo
  - _self_
algorithm:
  adv_estimator: vepo
actor_rollout_ref:
  actor:
    loss_agg_mode: token-mean
    use_kl_loss: false
    entropy_coeff: 0.001  # in the authors' code, and not in their paper
  rollout:
    n: 12
