"""veRL's own entry point, with this package merely installed."""

from tests.runs import checks
from tests.runs.launcher import launch, small_run
from verl_pepo.launch.environment import LOOPBACK_ONLY
from verl_pepo.network import NO_TELEMETRY

# `python -m verl.trainer.main_ppo`, kept from asking cloud metadata addresses where it is.
MAIN_PPO = (
    "import runpy; from verl_pepo.patches import ray_usage_probe; ray_usage_probe.apply(); "
    "runpy.run_module('verl.trainer.main_ppo', run_name='__main__', alter_sys=True)"
)
# What a GRPO script for this machine would hold without PEPO.
SCRIPT = """
    trainer.device=cpu trainer.n_gpus_per_node=1 trainer.logger=[file] data.dataloader_num_workers=0
    reward.num_workers=1 transfer_queue.backend.SimpleStorage.num_data_storage_units=1
    ray_kwargs.ray_init.num_cpus=20 +ray_kwargs.ray_init.num_gpus=1 +ray_kwargs.ray_init.include_dashboard=False
    +ray_kwargs.ray_init.address=local
    actor_rollout_ref.model.use_remove_padding=False +actor_rollout_ref.model.override_config.attn_implementation=sdpa
    actor_rollout_ref.actor.strategy=fsdp2 actor_rollout_ref.actor.fsdp_config.use_torch_compile=False
    +actor_rollout_ref.actor.fsdp_config.mixed_precision.param_dtype=fp32
    actor_rollout_ref.actor.ppo_mini_batch_size=4 actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=4
    actor_rollout_ref.rollout.name=transformers actor_rollout_ref.rollout.dtype=float32
    actor_rollout_ref.rollout.tensor_model_parallel_size=1 actor_rollout_ref.rollout.agent.num_workers=1
    actor_rollout_ref.rollout.log_prob_micro_batch_size_per_gpu=4 actor_rollout_ref.rollout.free_cache_engine=False
""".split()  # noqa: SIM905


def test_two_overrides_turn_a_stock_script_into_pepo(tiny, tmp_path):
    (tmp_path / "run").mkdir()
    metrics = str(tmp_path / "run" / "metrics.jsonl")
    env = NO_TELEMETRY | LOOPBACK_ONLY | {"VERL_PLATFORM": "cpu", "VERL_FILE_LOGGER_PATH": metrics}
    pepo = "algorithm.adv_estimator=pepo_grpo", "trainer.v1.trainer_mode=pepo_sync"
    arguments = ["-c", MAIN_PPO, f"hydra.run.dir={tmp_path}", *SCRIPT, *small_run(tmp_path, tiny()), *pepo]
    run = launch(tmp_path / "run", arguments, env)

    checks.assert_first_signals_are_plain(run, tiny())
    checks.assert_advantages_follow_the_paper(run, step=2, strength=2 / 3)
