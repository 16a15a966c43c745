# @package _global_
data:
  dir: data/geometry3k
reward:
  custom_reward_function:
    name: geometry
