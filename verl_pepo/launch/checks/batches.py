"""Whether a step's responses divide among the ranks and their micro-batches."""

from omegaconf import DictConfig

from verl_pepo.config.checks import megatron
from verl_pepo.errors import UserError
from verl_pepo.settings import integer, trainer_options, ulysses_size


def check_batches(config: DictConfig) -> None:
    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
    counts = {
        "data.train_batch_size": config.data.train_batch_size,
        "actor_rollout_ref.rollout.n": rollout.n,
        "actor_rollout_ref.actor.ppo_mini_batch_size": actor.ppo_mini_batch_size,
        "actor_rollout_ref.rollout.tensor_model_parallel_size": rollout.tensor_model_parallel_size,
        "trainer.n_gpus_per_node": config.trainer.n_gpus_per_node,
        "trainer.nnodes": config.trainer.nnodes,
        "trainer.total_epochs": config.trainer.total_epochs,
    }
    if config.trainer.total_training_steps is not None:
        counts["trainer.total_training_steps"] = config.trainer.total_training_steps
    micro_sizes = {
        "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu": actor.ppo_micro_batch_size_per_gpu,
        "actor_rollout_ref.rollout.log_prob_micro_batch_size_per_gpu": rollout.log_prob_micro_batch_size_per_gpu,
        "actor_rollout_ref.ref.log_prob_micro_batch_size_per_gpu": (
            config.actor_rollout_ref.ref.log_prob_micro_batch_size_per_gpu
        ),
    }
    # A size that is still open will be one that divides.
    micro_sizes = {key: 1 if size is None else size for key, size in micro_sizes.items()}
    if actor.use_dynamic_bsz:
        micro_sizes = {}
        counts["actor_rollout_ref.actor.ppo_max_token_len_per_gpu"] = actor.ppo_max_token_len_per_gpu
    for key, value in (counts | micro_sizes).items():
        integer(value, key)

    if actor.ppo_mini_batch_size > config.data.train_batch_size:  # veRL would fill it up, and divide the loss by that
        raise UserError(
            f"actor_rollout_ref.actor.ppo_mini_batch_size={actor.ppo_mini_batch_size} is more than the "
            f"{config.data.train_batch_size} prompts of data.train_batch_size. Lower it; it counts prompts too."
        )

    devices = config.trainer.n_gpus_per_node * config.trainer.nnodes
    replica = rollout.tensor_model_parallel_size * rollout.data_parallel_size * rollout.pipeline_model_parallel_size
    if devices % replica:
        raise UserError(
            f"A rollout replica takes {replica} devices, which must divide the {devices} of the run. Change "
            "actor_rollout_ref.rollout.tensor_model_parallel_size."
        )
    ranks = _data_parallel_size(config, config.trainer.n_gpus_per_node)
    # The update takes a mini-batch at a time; the log-prob passes take the whole batch.
    prompts = (actor.ppo_mini_batch_size, config.data.train_batch_size, config.data.train_batch_size)
    groups = (ranks, ranks, _data_parallel_size(config, trainer_options(config).ref_gpus_per_node) or ranks)
    for (key, size), n_prompts, n_ranks in zip(micro_sizes.items(), prompts, groups, strict=False):
        if n_prompts * rollout.n % (n_ranks * size):
            raise UserError(
                f"{n_prompts} prompts x {rollout.n} responses do not divide into micro-batches of {size} on {n_ranks} "
                f"rank(s). Change {key} or data.train_batch_size."
            )
    for n_prompts, n_ranks in zip(prompts, groups, strict=True):
        if n_prompts * rollout.n % n_ranks:  # under use_dynamic_bsz
            raise UserError(
                f"{n_prompts} prompts x {rollout.n} responses do not divide among {n_ranks} rank(s). Change "
                "data.train_batch_size or actor_rollout_ref.actor.ppo_mini_batch_size."
            )


def _data_parallel_size(config: DictConfig, gpus_per_node: int) -> int:
    actor, devices = config.actor_rollout_ref.actor, gpus_per_node * config.trainer.nnodes
    if actor.strategy == "megatron":
        return megatron.data_parallel_size(config, devices)
    if devices % ulysses_size(actor):
        raise UserError(f"ulysses_sequence_parallel_size={ulysses_size(actor)} must divide the {devices} devices.")
    return devices // ulysses_size(actor)
