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
    ppo_micro_batch_size_per_gpu: ${actor_rollout_ref.rollout.n}  # the tasks' sizes do not divide groups of 5
  rollout:
    n: 5
