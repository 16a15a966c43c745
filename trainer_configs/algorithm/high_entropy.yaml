# @package _global_
algorithm:
  adv_estimator: high_entropy
  high_entropy:
    fraction: 0.2
