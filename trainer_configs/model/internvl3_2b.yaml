# @package _global_
actor_rollout_ref:
  model:
    path: OpenGVLab/InternVL3-2B-hf
data:
  mm_processor_kwargs:
    max_patches: 12  # tiles per image, for trainer and rollout alike; each is 256 tokens, and a thumbnail is added
