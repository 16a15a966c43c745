# @package _global_
defaults:
  - /options/high_entropy
  - _self_
algorithm:
  adv_estimator: high_entropy
