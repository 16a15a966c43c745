# @package _global_
# The paper gives no recipe. The learning rate, its schedule and the epochs are the task's.
algorithm:
  adv_estimator: sft
data:
  train_batch_size: 16  # two rows on each of 8 GPUs. The launch lowers it for a smaller set
actor_rollout_ref:
  savings:
    shared_prompts: false
  actor:
    loss_agg_mode: token-mean
    use_kl_loss: false
  rollout:
    n: 1
    calculate_log_probs: false
