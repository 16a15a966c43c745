# The settings that the paper's tasks share, over veRL's ppo_trainer.yaml. A group's file states only what differs.
defaults:
  - ppo_trainer
  - _self_
  - task: geometry
  - algorithm: pepo_grpo
  - preset: null
  - hardware: gpu
  - model: qwen2_5_vl_3b  # last, since a model may not run under all of a hardware's settings

seed: 0

tools: null  # zoom, a file with tools of your own, or a list of those
tool_limits:  # the others are under actor_rollout_ref.rollout.multi_turn
  images: 4  # returned, in one response
  seconds: 30  # for one call
  processes: 4  # that run tools, for each of the rollout's agent workers

algorithm:
  method: null  # a file with a method of your own
  options: {}  # that method's
  reward_part: null  # train on this part of the reward alone, such as acc
  filter_groups:
    metric: ${either:${algorithm.reward_part},reward}
  mask_truncated: false
  pepo:
    alpha: 0.05
    temperature: 1.0
    fusion: gated
    minmax: true
    schedule: linear
    strength: 1.0
    measure: cosine
    first_layer: 1
    last_layer: null

data:
  dir: ???
  train_files: ${data.dir}/train.parquet
  val_files: ${first_file:${data.dir}/val.parquet,${data.dir}/test.parquet}
  train_batch_size: 8
  max_prompt_length: 4096
  max_response_length: 1024
  image_patch_size: null  # the model's own
  seed: ${seed}

actor_rollout_ref:
  model:
    lora:
      merge: null  # only where the rollout cannot take the adapter apart from the weights
  savings:
    response_logits: auto
    picture_cache: auto
    picture_cache_megabytes: null  # of features on each machine; null is 4096
    shared_prompts: auto
    single_pass: auto
  actor:
    strategy: fsdp2
    freeze_vision_tower: true
    ppo_mini_batch_size: ${data.train_batch_size}  # one update per rollout
    ppo_micro_batch_size_per_gpu: 2
    loss_agg_mode: seq-mean-token-mean
    use_kl_loss: true
    kl_loss_coef: 0.001
    optim:
      lr: 1.0e-6
      lr_scheduler_type: cosine
  rollout:
    n: 8
    temperature: 1.0
    top_p: 1.0
    seed: ${seed}
    tensor_model_parallel_size: 1
    max_model_len: ${sum:${data.max_prompt_length},${data.max_response_length}}
    log_prob_micro_batch_size_per_gpu: ${actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu}
  ref:
    log_prob_micro_batch_size_per_gpu: ${actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu}

reward:
  custom_reward_function:
    path: pkg://verl_pepo.rewards.tasks
    name: ???

trainer:
  v1:
    trainer_mode: pepo_sync
  ref_gpus_per_node: 0  # the reference shares the actor's process
  log_similarity: false  # under the baselines; PEPO always logs it
  shaded_replies_freq: -1
  check_memory: true  # false starts a run that our estimate says will not fit the GPUs or the host
  check_disk: true  # false starts a run whose checkpoints will not fit the disk
  stall_timeout_s: 3600  # end the job when nothing has advanced for this long; null for never
  stop_grace_s: 120  # for saving after SIGTERM or Ctrl-C
  project_name: verl_pepo
  experiment_name: ${choice:task}-${choice:model}-${choice:algorithm}
  default_local_dir: runs/${trainer.experiment_name}
  logger: [console, file]
  total_epochs: 1
  save_freq: 50  # and after the last step
  test_freq: 50
