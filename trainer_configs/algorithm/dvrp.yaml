# @package _global_
defaults:
  - /options/dvrp
  - _self_
algorithm:
  adv_estimator: dvrp
actor_rollout_ref:
  actor:
    loss_agg_mode: token-mean
    use_kl_loss: false
  rollout:
    n: 5
