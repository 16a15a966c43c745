# @package _global_
defaults:
  - dapo
  - /options/pgpo
  - _self_
algorithm:
  adv_estimator: pgpo
actor_rollout_ref:
  actor:
    use_kl_loss: false
  rollout:
    n: 5
