# @package _global_
defaults:
  - dapo
  - _self_
algorithm:
  adv_estimator: pepo_dapo
