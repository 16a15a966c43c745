# @package _global_
data:
  dir: data/refcoco
  val_files: ${data.dir}/val.parquet
  val_max_samples: 1000
  max_response_length: 512
actor_rollout_ref:
  actor:
    optim:
      lr: 2.0e-6
reward:
  custom_reward_function:
    name: grounding
    reward_kwargs:
      model: ${actor_rollout_ref.model.path}
      processor_kwargs: ${data.mm_processor_kwargs}
      coordinates: null  # the model family's
