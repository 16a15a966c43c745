# @package _global_
# For small models. trainer.n_gpus_per_node counts FSDP ranks.
data:
  dataloader_num_workers: 0

actor_rollout_ref:
  model:
    use_remove_padding: false
    enable_gradient_checkpointing: true
    override_config:
      attn_implementation: sdpa
  actor:
    use_torch_compile: false
    fsdp_config: &float32
      use_torch_compile: false
      reshard_after_forward: false  # ZeRO-2, as on GPUs
      mixed_precision: {param_dtype: fp32}
  ref:
    fsdp_config:
      <<: *float32
      reshard_after_forward: true  # so that only one layer at a time is in float32
  rollout:
    name: transformers
    dtype: float32
    max_num_seqs: 64
    free_cache_engine: false
    agent:
      num_workers: 1
    checkpoint_engine:
      update_weights_bucket_megabytes: 16
    # The rest is for name=vllm, with vLLM's CPU build.
    enforce_eager: true
    enable_sleep_mode: false
    engine_kwargs:
      vllm:
        distributed_executor_backend: uni
        skip_mm_profiling: true

reward:
  num_workers: 1

transfer_queue:
  backend:
    SimpleStorage:
      num_data_storage_units: 1

trainer:
  device: cpu
  n_gpus_per_node: 1

ray_kwargs:
  ray_init:
    runtime_env:
      env_vars:
        VERL_PLATFORM: cpu
        # The roles share the cores, so a thread spins only briefly before it sleeps.
        OMP_WAIT_POLICY: PASSIVE
        GOMP_SPINCOUNT: "20000"
        # Small tensors are reused without page faults, and large ones go back to the system.
        MALLOC_MMAP_THRESHOLD_: "33554432"
        MALLOC_TRIM_THRESHOLD_: "33554432"
        # With one heap and no lists of small blocks, freed tensors merge, and the heap stays compact.
        # Huge pages make the remaining page faults cheap.
        MALLOC_ARENA_MAX: "1"
        GLIBC_TUNABLES: glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0
        TQ_NUM_THREADS: "1"
        VLLM_CPU_KVCACHE_SPACE: "1"
        VLLM_CPU_OMP_THREADS_BIND: nobind
