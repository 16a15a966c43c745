# The settings that the paper's tasks share, over veRL's ppo_trainer.yaml. A group's file states only what differs.
defaults:
  - ppo_trainer
  - options/pepo  # these three are the defaults of typed options in the source
  - options/savings
  - options/trainer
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
  actor:
    strategy: fsdp2
    freeze_vision_tower: true
    ppo_mini_batch_size: ${data.train_batch_size}  # one update per rollout
    ppo_micro_batch_size_per_gpu: null  # the launch then sets ppo_max_token_len_per_gpu from the free memory
    use_dynamic_bsz: ${is_null:${actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu}}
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

critic:
  use_dynamic_bsz: false  # it follows the actor's only if the user sets that, since nothing sizes its budget

reward:
  custom_reward_function:
    path: pkg://verl_pepo.rewards.tasks
    name: ???

trainer:
  v1:
    trainer_mode: pepo_sync
  project_name: verl_pepo
  experiment_name: ${choice:task}-${choice:model}-${choice:algorithm}
  default_local_dir: runs/${trainer.experiment_name}
  logger: [console, file]
  total_epochs: 1
  save_freq: 50  # and after the last step
  test_freq: 50
