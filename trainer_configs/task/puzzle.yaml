# @package _global_
algorithm:
  pepo:
    alpha: 0.1
data:
  dir: data/puzzlevqa
  max_response_length: 512
actor_rollout_ref:
  actor:
    ppo_micro_batch_size_per_gpu: 4
reward:
  custom_reward_function:
    name: puzzle
