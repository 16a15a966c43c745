# @package _global_
defaults:
  - dapo
  - /options/vgpo
  - _self_
algorithm:
  adv_estimator: vgpo
  reward_part: acc
  mask_truncated: false
actor_rollout_ref:
  actor:
    freeze_vision_tower: false
    use_kl_loss: false
