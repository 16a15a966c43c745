# @package _global_
actor_rollout_ref:
  model:
    path: Qwen/Qwen3-VL-2B-Instruct
