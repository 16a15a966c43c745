# @package _global_
# The authors' recipe for a 3B model. For 7B they set eta to 0.05.
defaults:
  - /options/papo
  - _self_
algorithm:
  adv_estimator: papo_grpo
actor_rollout_ref:
  actor:
    freeze_vision_tower: false
    clip_ratio_low: 0.2
    clip_ratio_high: 0.3
    loss_agg_mode: token-mean
    use_kl_loss: true
    kl_loss_coef: 0.01
  rollout:
    n: 5
