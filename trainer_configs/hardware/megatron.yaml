# @package _global_
# veRL's Megatron engine on 8 GPUs. docs/megatron.md lists the layouts, and says how far they were run.
defaults:
  - override /model_engine: megatron

actor_rollout_ref:
  model:
    use_remove_padding: false  # Megatron-Bridge packs Qwen3-VL's batches, but not Qwen2.5-VL's
    enable_gradient_checkpointing: true
  actor:
    strategy: megatron
    checkpoint:
      strict: false  # or Megatron-Bridge skips any weight file whose original holds an unused tensor
    optim:
      _target_: verl_pepo.workers.megatron.optimizer.OptimizerConfig
      lr_decay_style: ${.lr_scheduler_type}
    megatron:
      tensor_model_parallel_size: 2
      pipeline_model_parallel_size: 1
      sequence_parallel: true
      use_remove_padding: ${actor_rollout_ref.model.use_remove_padding}
      override_transformer_config:
        recompute_granularity: full
        recompute_method: uniform
        recompute_num_layers: 1
  ref:
    megatron:
      sequence_parallel: ${actor_rollout_ref.actor.megatron.sequence_parallel}
  rollout:
    name: vllm
    dtype: bfloat16
trainer:
  device: cuda
  n_gpus_per_node: 8
