# @package _global_
# `verl-pepo demo --pretrained` writes the data that this trains model=smolvlm_256m on.
defaults:
  - custom
  - _self_
data:
  dir: runs/demo/data
  val_files: ["${data.dir}/test.parquet", "${data.dir}/blank.parquet"]
  train_batch_size: 4
  val_batch_size: 32
  max_prompt_length: 2048
  max_response_length: 6
actor_rollout_ref:
  actor:
    use_kl_loss: false  # no reference model, which saves a pass and a gigabyte
    optim:
      lr: 5.0e-6
reward:
  custom_reward_function:
    path: pkg://verl_pepo.demo.circles
    name: reward
trainer:
  total_training_steps: 24
  total_epochs: 2
  save_freq: 1000
  test_freq: 1000
  validation_data_dir: ${trainer.default_local_dir}/validation
