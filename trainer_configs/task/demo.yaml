# @package _global_
# `verl-pepo demo` writes the data and the model that this trains.
data:
  dir: runs/demo/data
  val_files: ["${data.dir}/test.parquet", "${data.dir}/blank.parquet"]
  max_prompt_length: 128
  max_response_length: 32
actor_rollout_ref:
  actor:
    optim:
      lr: 3.0e-4
reward:
  custom_reward_function:
    name: geometry
trainer:
  total_training_steps: 20
  save_freq: 1000
  test_freq: 1000
