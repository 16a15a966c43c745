# @package _global_
algorithm:
  pepo:
    alpha: 0.02
data:
  dir: data/fgvc_aircraft
  val_max_samples: 1000
  train_batch_size: 4
  max_response_length: 512
actor_rollout_ref:
  actor:
    optim:
      lr: 2.0e-6
reward:
  custom_reward_function:
    name: classification
trainer:
  total_epochs: 4
