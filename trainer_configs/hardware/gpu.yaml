# @package _global_
# The paper's setting: 8 GPUs, bfloat16, FlashAttention 2, vLLM, gradient checkpointing and ZeRO-2.
# The launch replaces flash-attn, vLLM and torch.compile where the machine lacks them, and says so.
actor_rollout_ref:
  model:
    use_remove_padding: true
    enable_gradient_checkpointing: true
    override_config:
      attn_implementation: flash_attention_2
  actor:
    fsdp_config:
      reshard_after_forward: false  # ZeRO-2; true shards the parameters as well
      mixed_precision: {param_dtype: bf16}
  ref:
    fsdp_config:  # its weights come from the host: in the dtype that it computes in, and under ZeRO-2 once a pass
      model_dtype: ${oc.select:actor_rollout_ref.ref.fsdp_config.mixed_precision.param_dtype,bf16}
      reshard_after_forward: ${actor_rollout_ref.actor.fsdp_config.reshard_after_forward}
  rollout:
    name: vllm
    dtype: bfloat16
trainer:
  device: cuda
  n_gpus_per_node: 8
