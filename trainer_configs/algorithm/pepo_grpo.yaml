# @package _global_
algorithm:
  adv_estimator: pepo_grpo
