# @package _global_
# One GPU of 24 GB: LoRA over bfloat16 weights, with the paper's batch. docs/gpus.md has its memory estimate.
defaults:
  - gpu

actor_rollout_ref:
  model:
    lora_rank: 32
    lora_alpha: 32
  actor:
    optim:
      lr: 1.0e-5  # ten times the paper's rate for full fine-tuning; not tuned
    fsdp_config:
      model_dtype: bf16  # the adapters stay in float32
      reshard_after_forward: true  # otherwise FSDP keeps a second copy of every layer, on one GPU too
      param_offload: true  # to the host while the rollout samples
  rollout:
    gpu_memory_utilization: 0.75
    max_num_seqs: 64
    agent:
      num_workers: 2  # and so below: veRL's 8 of each would take 9 GiB more of the host's memory
    checkpoint_engine:
      update_weights_bucket_megabytes: 1024
    engine_kwargs:
      vllm:
        limit_mm_per_prompt: {video: 0}  # vLLM would set memory aside for the longest video
reward:
  num_workers: 2
transfer_queue:
  backend:
    SimpleStorage:
      num_data_storage_units: 2
trainer:
  n_gpus_per_node: 1
