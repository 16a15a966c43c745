# @package _global_
# Whatever `prepare custom` wrote. The launch fits the batch size and the prompt limit to it, unless they are given.
data:
  dir: data/custom
  custom_cls:
    path: pkg://verl_pepo.trainer.dataset
    name: InstructedDataset
reward:
  custom_reward_function:
    name: custom
    reward_kwargs:  # for boxes
      model: ${actor_rollout_ref.model.path}
      processor_kwargs: ${data.mm_processor_kwargs}
      coordinates: null  # the model family's
