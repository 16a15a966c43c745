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
    ppo_micro_batch_size_per_gpu: ${actor_rollout_ref.rollout.n}  # the tasks' sizes do not divide groups of 5
  rollout:
    n: 5
