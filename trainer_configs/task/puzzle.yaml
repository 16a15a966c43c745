# @package _global_
algorithm:
  pepo:
    alpha: 0.1
data:
  dir: data/puzzlevqa
  max_response_length: 512
reward:
  custom_reward_function:
    name: puzzle
