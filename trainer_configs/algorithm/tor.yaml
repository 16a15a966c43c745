# @package _global_
defaults:
  - /options/tor
  - _self_
algorithm:
  adv_estimator: tor
actor_rollout_ref:
  actor:
    loss_agg_mode: token-mean
  rollout:
    n: 12
