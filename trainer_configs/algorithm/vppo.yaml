# @package _global_
defaults:
  - dapo
  - /options/vppo
  - _self_
algorithm:
  adv_estimator: vppo
  reward_part: acc
  mask_truncated: false
actor_rollout_ref:
  actor:
    freeze_vision_tower: false
    use_kl_loss: false
