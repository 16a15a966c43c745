# @package _global_
defaults:
  - /options/tor
  - _self_
algorithm:
  adv_estimator: tor
actor_rollout_ref:
  actor:
    loss_agg_mode: token-mean
    ppo_micro_batch_size_per_gpu: 2  # not every task's size divides groups of 12
  rollout:
    n: 12
