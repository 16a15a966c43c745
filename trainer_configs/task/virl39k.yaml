# @package _global_
algorithm:
  pepo:
    alpha: 0.1
data:
  dir: data/virl39k
  val_files: ${first_file:${data.dir}/val.parquet,data/papo/geometry3k.parquet}
  train_batch_size: 128
  filter_overlong_prompts: true  # some rows have eight images; the launch says how many are left out
actor_rollout_ref:
  actor:
    kl_loss_coef: 0.01
    optim:
      lr_scheduler_type: constant
reward:
  custom_reward_function:
    name: virl39k
trainer:
  total_epochs: 2
