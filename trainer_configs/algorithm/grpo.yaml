# @package _global_
algorithm:
  adv_estimator: grpo
