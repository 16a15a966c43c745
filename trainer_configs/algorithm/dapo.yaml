# @package _global_
algorithm:
  adv_estimator: grpo
  mask_truncated: true
  filter_groups:
    enable: true
    max_num_gen_batches: 4  # the first batch and at most 3 resamples
actor_rollout_ref:
  actor:
    clip_ratio_low: 0.2
    clip_ratio_high: 0.28
    loss_agg_mode: token-mean
