"""Runs with vLLM's real server, in its CPU build."""

import json
import os
import signal

import pytest
from omegaconf import OmegaConf

from tests.runs import checks
from tests.runs.chain import link
from tests.runs.checks import shaded_questions
from tests.runs.launcher import ROOT, launch, train
from tests.tiny_models import FAMILIES

pytestmark = pytest.mark.vllm
VLLM = "actor_rollout_ref.rollout.name=vllm"


def test_the_demo_learns(tmp_path):
    run = launch(tmp_path / "demo", ["-m", "verl_pepo", "demo", "--out", str(tmp_path / "demo"), VLLM])

    summary = json.loads((run.folder / "summary.json").read_text())
    assert summary["accuracy_after"] >= max(summary["accuracy_before"], summary["accuracy_blank_image"]) + 0.3
    assert max(run.series("training/rollout_probs_diff_max")) < 0.02
    assert run.addresses == {"127.0.0.1"}
    report = run.folder / "report" / "index.html"
    assert run.log.strip().endswith(str(report)) and shaded_questions(report)


def test_when_it_cannot_start_its_own_cause_is_the_last_line(tiny, tmp_path):
    cache = "ray_kwargs.ray_init.runtime_env.env_vars.VLLM_CPU_KVCACHE_SPACE='99999'"
    run = train(tmp_path, tiny(), VLLM, cache, succeeds=False)
    assert run.log.splitlines()[-1].startswith("error: vLLM could not start: ValueError")
    assert "memory" in run.error and not run.left_behind


@pytest.mark.slow
def test_sigterm_in_the_rollout_saves_and_leaves_no_shared_memory(tiny, tmp_path):
    mapped = set()

    def terminate(processes):
        for process in processes:
            mapped.update(part.path for part in process.memory_maps() if part.path.startswith("/dev/shm/psm_"))
        processes[0].terminate()

    executor = "actor_rollout_ref.rollout.engine_kwargs.vllm.distributed_executor_backend=mp"
    run = link(tmp_path, tiny(), "2 reward hold", VLLM, executor, then=terminate)
    assert (run.code, run.checkpoints) == (143, [1]) and not run.left_behind
    assert mapped and not any(map(os.path.exists, mapped))


@pytest.mark.slow
def test_internvl_has_one_tile_limit_in_trainer_and_rollout(tiny, tmp_path):
    run = train(tmp_path, tiny("internvl"), VLLM, "model=internvl3_2b", "data.mm_processor_kwargs.max_patches=2")

    # A square image is one tile. A wide one is two tiles and a thumbnail.
    assert {len(row["pixels"].get("pixel_values", ())) for row in run.batch(1)} == {0, 1, 4}
    checks.assert_first_signals_are_plain(run, tiny("internvl"))
    checks.assert_trains_with_the_rollout_in_step(run)


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != "qwen2_5_vl")) for name in FAMILIES]
)
def test_vllm_follows_an_actor_that_trains_lora(family, tiny, tmp_path):
    lora = "actor_rollout_ref.model.lora_rank=4", "actor_rollout_ref.actor.optim.lr=1e-2"
    run = train(tmp_path, tiny(family), VLLM, *lora, "trainer.total_training_steps=2")

    checks.assert_trains_with_the_rollout_in_step(run)
    assert run.series("actor/kl_loss")[-1] > 0.01
    assert ("merged weights" in run.log) == (family == "llava_onevision")


@pytest.mark.slow
def test_the_actor_of_the_24_gb_recipe_keeps_vllm_in_step(tiny, tmp_path):
    recipe = OmegaConf.load(ROOT / "trainer_configs/hardware/gpu_24gb.yaml").actor_rollout_ref
    model = {name: recipe.model[name] for name in ("lora_rank", "lora_alpha")}
    fsdp = {**recipe.actor.fsdp_config, "mixed_precision.param_dtype": "bf16"}
    sections = {"model": model | {"enable_gradient_checkpointing": True}, "actor.fsdp_config": fsdp}
    overrides = [
        f"actor_rollout_ref.{at}.{name}={value}" for at, own in sections.items() for name, value in own.items()
    ]
    run = train(tmp_path, tiny(), VLLM, *overrides, "actor_rollout_ref.actor.optim.lr=1e-2")

    checks.assert_trains_with_the_rollout_in_step(run, tolerance=0.02)
    assert run.series("actor/kl_loss")[-1] > 0.01


@pytest.mark.slow
def test_an_error_in_the_weight_sync_ends_the_job(tiny, tmp_path):
    fault = {"FAULT": "vllm_raises_on_new_weights"}
    run = train(tmp_path, tiny(), VLLM, env=fault, once="batch_1.pt", succeeds=False)
    assert "cannot take these weights" in run.log and "collective_rpc" in run.error and not run.left_behind


@pytest.mark.slow
def test_ctrl_c_in_an_asynchronous_run_leaves_no_process(tiny, tmp_path):
    options = "trainer.v1.trainer_mode=pepo_colocate_async", "trainer.total_training_steps=999"
    interrupt = {"once": "batch_3.pt", "then": lambda processes: processes[0].send_signal(signal.SIGINT)}
    run = train(tmp_path, tiny(), VLLM, *options, **interrupt, succeeds=False)

    checks.assert_first_signals_are_plain(run, tiny())
    assert run.code == 130 and run.checkpoints[-1] >= 3 and not run.left_behind
