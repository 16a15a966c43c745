"""A launch on GPUs, up to where Ray would start. The cards are stood in for, and in one test the driver's libraries."""

import json
import os
import re
import shlex
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from transformers import Qwen2_5_VLConfig

from tests.runs.launcher import ROOT, small_run
from verl_pepo.cli import main
from verl_pepo.evaluation import evaluate
from verl_pepo.gpus import GIB
from verl_pepo.launch import doctor, host_memory, resolve, substitutes
from verl_pepo.launch import train as launch
from verl_pepo.launch.checks import disk, machine
from verl_pepo.versions import installed_version

pytestmark = pytest.mark.skipif(
    torch.cuda.is_available() or installed_version("flash-attn"), reason="needs a machine without a GPU or flash-attn"
)
MODEL = "actor_rollout_ref.model"
ROLLOUT = "actor_rollout_ref.rollout"
ONE = "trainer.n_gpus_per_node=1"
# NVML as driver 550 has it, which lists a GPU and stops at CUDA 12.4.
OLD_NVML = """
#include <string.h>
int nvmlInit(void) { return 0; }
int nvmlInit_v2(void) { return 0; }
int nvmlInitWithFlags(unsigned flags) { return 0; }
int nvmlShutdown(void) { return 0; }
int nvmlDeviceGetCount_v2(unsigned *count) { *count = 1; return 0; }
int nvmlSystemGetDriverVersion(char *text, unsigned size) { strncpy(text, "550.54.15", size); return 0; }
"""
ON_OLD_DRIVER = """
import json, sys, torch
from verl_pepo.cli import main
assert torch.cuda.device_count() == 1 and not torch.cuda.is_available()
print([main(command) for command in json.loads(sys.argv[1])])
"""


@pytest.fixture
def cards(monkeypatch):
    """cards(count, GiB) are what CUDA reports to our checks, and to nothing else."""

    def install(count, gib=22.0, major=8):
        card = SimpleNamespace(name="Card", total_memory=int(gib * GIB), major=major)
        calls = {"is_available": lambda: True, "init": lambda: None, "device_count": lambda: count}
        cuda = SimpleNamespace(**calls, get_device_properties=lambda index: card)
        monkeypatch.setattr("verl_pepo.gpus.torch", SimpleNamespace(**vars(torch) | {"cuda": cuda}))

    for module in (machine, substitutes, doctor, evaluate):
        monkeypatch.setattr(module, "find_spec", lambda name: True)  # vLLM's GPU build
    monkeypatch.setattr(host_memory, "available", lambda: 1000 * GIB)
    monkeypatch.setattr(disk, "free_bytes", lambda folder: 10**13)
    monkeypatch.setattr(machine, "installed_version", lambda name: name == "vllm")
    return install


@pytest.fixture
def attempt(monkeypatch, capsys):
    """Runs `train`. Returns its error or None, what it printed, and the config that Ray would have got."""
    started = []
    monkeypatch.setattr(launch, "_run", lambda config, *_: started.append(config))

    def run(*overrides):
        code = main(["train", *overrides])
        out, err = capsys.readouterr()
        error = next((line for line in err.splitlines() if line.startswith("error: ")), None)
        assert code == (2 if error else 0)
        return SimpleNamespace(error=error, out=out, config=None if error else started[-1])

    with patch.dict(os.environ):
        yield run


@pytest.fixture
def small(tiny, tmp_path):
    return small_run(tmp_path, tiny())


@pytest.fixture
def paper(small, tmp_path, monkeypatch):
    """The paper's recipe, on a config with Qwen2.5-VL-3B's sizes. It has no processor, so no prompt is measured."""
    text = {"hidden_size": 2048, "intermediate_size": 11008, "num_hidden_layers": 36, "vocab_size": 151936}
    heads = {"num_attention_heads": 16, "num_key_value_heads": 2}
    vision = {"depth": 32, "hidden_size": 1280, "intermediate_size": 3420, "out_hidden_size": 2048}
    config = Qwen2_5_VLConfig(text_config=text | heads, vision_config=vision, tie_word_embeddings=True)
    config.save_pretrained(tmp_path / "3b")
    monkeypatch.setattr(resolve, "check_prompts", lambda *args, **kwargs: {})
    kept = [override for override in small if "_files" in override or "_dir" in override or "reward" in override]
    return [f"{MODEL}.path={tmp_path / '3b'}", *kept]


def suggested(error):
    return shlex.split(error.partition("verl-pepo train ")[2])


def test_a_driver_that_is_too_old_stops_every_command_and_is_named(small, tiny, tmp_path):
    subprocess.run(
        ["gcc", "-shared", "-xc", "-", "-o", tmp_path / "libnvidia-ml.so.1"], input=OLD_NVML, text=True, check=True
    )
    data = str(tmp_path / "data" / "test.parquet")
    commands = [
        ["train", *small, ONE],
        ["eval", str(tiny()), "--benchmark", "geometry3k", "--data", data, "--out", str(tmp_path / "eval")],
        ["analyze", "--model", str(tiny()), "--data", data, "--out", str(tmp_path / "report")],
        ["doctor"],
    ]
    env = os.environ | {"LD_LIBRARY_PATH": str(tmp_path), "PYTHONPATH": str(ROOT)}
    env.pop("CUDA_VISIBLE_DEVICES", None)
    env.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)  # set by an earlier test's import of vLLM, if it is installed
    command = [sys.executable, "-c", ON_OLD_DRIVER, json.dumps(commands)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)

    cause = "550.54.15, is too old: torch is built for CUDA 13.0 and needs NVIDIA's driver 580 or newer"
    assert done.stdout.endswith("[2, 2, 2, 2]\n"), done.stderr
    assert done.stderr.count(cause) == 3 and done.stderr.count("CUDA_VISIBLE_DEVICES= before") == 2
    assert cause in done.stdout and "checked for hardware=gpu" in done.stdout


def test_a_card_without_bfloat16_is_refused(cards, attempt, small, tiny, tmp_path, capsys):
    cards(1, major=7)
    assert "Card has no bfloat16" in attempt(*small, ONE).error
    assert main(["eval", str(tiny()), "--benchmark", "geometry3k", "--data", str(tmp_path / "data/test.parquet")]) == 2
    assert "Add --dtype float32" in capsys.readouterr().err
    assert main(["doctor"]) == 2
    assert "Card has no bfloat16" in capsys.readouterr().out


def test_a_missing_compiler_or_megatron_is_named(cards, attempt, small):
    cards(8)
    assert "make install-megatron" in attempt(*small, "hardware=megatron").error
    os.environ["CC"] = "no-such-compiler"
    assert "lacks a C compiler" in attempt(*small).error


def test_without_flash_attn_the_defaults_give_way_and_a_named_setting_does_not(cards, attempt, small, caplog):
    cards(1)
    for named in (f"{MODEL}.override_config.attn_implementation=flash_attention_2", f"{MODEL}.use_remove_padding=True"):
        assert f"{named} needs flash-attn" in attempt(*small, ONE, named).error

    workers = attempt(*small, ONE).config.actor_rollout_ref
    assert workers.model.override_config.attn_implementation == "sdpa"
    assert not workers.model.use_remove_padding and not workers.actor.use_remove_padding
    assert caplog.text.count("flash-attn is not installed") == 1 and "pip install" in caplog.text


@pytest.mark.parametrize("source", ["", "raise ImportError('undefined symbol')"])
def test_an_installed_flash_attn_is_used_or_reported(source, tmp_path, monkeypatch):
    (tmp_path / "flash_attn.py").write_text(source)
    (tmp_path / "flash_attn-2.8.3.dist-info").mkdir()
    (tmp_path / "flash_attn-2.8.3.dist-info" / "METADATA").write_text("Name: flash-attn\nVersion: 2.8.3\n")
    config = resolve.checked_config([])
    monkeypatch.syspath_prepend(tmp_path)
    try:
        if source:
            with pytest.raises(resolve.UserError, match="undefined symbol"):
                resolve.substitutes(config, [])
        else:
            assert not any(MODEL in key for key in resolve.substitutes(config, []))
    finally:
        sys.modules.pop("flash_attn", None)


@pytest.mark.parametrize(
    ("count", "gib", "added"),
    [(1, 22, "hardware=gpu_24gb"), pytest.param(6, 79, "trainer.n_gpus_per_node=4", marks=pytest.mark.slow)],
)
def test_with_too_few_gpus_the_error_gives_a_line_that_launches(count, gib, added, cards, attempt, paper):
    cards(count, gib)
    error = attempt(*paper).error
    assert f"needs 8 GPU(s), but this machine has {count}" in error and suggested(error) == [*paper, added]
    done = attempt(*suggested(error))
    print(done.out)
    assert done.error is None and "the update: " in done.out and "on the host" in done.out


def test_a_run_that_will_not_fit_is_told_which_settings_would(cards, attempt, paper):
    cards(1)
    large = [*paper, "hardware=gpu_24gb", "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=8"]
    error = attempt(*large).error
    assert "the update takes" in error
    assert suggested(error) == [*large[:-1], "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=1"]
    assert attempt(*large, "trainer.check_memory=false").error is None

    starved = [*paper, "hardware=gpu_24gb", "actor_rollout_ref.rollout.gpu_memory_utilization=0.3"]
    error = attempt(*starved).error
    assert "no room for one sequence" in error and suggested(error)[-1].endswith("gpu_memory_utilization=0.5")
    cards(1, gib=8)
    assert "Not even LoRA fits" in attempt(*paper, "hardware=gpu_24gb").error


@pytest.fixture
def no_vllm(cards, monkeypatch):
    for module in (machine, substitutes, doctor, evaluate):
        monkeypatch.setattr(module, "find_spec", lambda name: None)


def test_without_vllm_the_default_gives_way_and_a_named_setting_does_not(cards, no_vllm, attempt, small, caplog):
    cards(2)
    assert "vLLM is not installed" in attempt(*small, ONE, f"{ROLLOUT}.name=vllm").error
    for named in (f"{ROLLOUT}.tensor_model_parallel_size=2", f"+{ROLLOUT}.engine_kwargs.vllm.block_size=32"):
        assert "needs vLLM" in attempt(*small, "trainer.n_gpus_per_node=2", named).error

    done = attempt(*small, ONE)
    assert done.config.actor_rollout_ref.rollout.name == "transformers" and "the rollout's weights" in done.out
    assert caplog.text.count("vLLM is not installed") == 1 and "which is slower" in caplog.text


def test_without_vllm_the_24_gb_recipe_fits_its_card_and_a_workstation(cards, no_vllm, attempt, paper, monkeypatch):
    cards(1)
    monkeypatch.setattr(host_memory, "available", lambda: 28 * GIB)
    done = attempt(*paper, "hardware=gpu_24gb")
    print(done.out)
    assert done.error is None and done.config.actor_rollout_ref.model.lora.merge is False


def test_without_vllm_eval_and_doctor_go_on(cards, no_vllm, small, tiny, tmp_path, capsys, monkeypatch):
    cards(1)
    monkeypatch.setattr(doctor, "_SHARED_GB", {"gpu": 0})
    assert main(["doctor", "--hardware", "gpu"]) == 0
    assert "not installed, so the rollout and `eval` use Transformers" in capsys.readouterr().out

    data, out = str(tmp_path / "data/test.parquet"), str(tmp_path / "eval")
    assert main(["eval", str(tiny()), "--benchmark", "custom", "--data", data, "--max-tokens", "2", "--out", out]) == 0
    err = capsys.readouterr().err
    assert err.count("vLLM is not installed") == 1 and "with transformers in bfloat16 on Card" in err


def test_without_a_compiler_nothing_is_compiled(cards, no_vllm, attempt, small, caplog):
    cards(1)
    os.environ["CC"] = "no-such-compiler"
    workers = attempt(*small, ONE).config.actor_rollout_ref
    assert not workers.actor.fsdp_config.use_torch_compile and not workers.ref.fsdp_config.use_torch_compile
    assert caplog.text.count("lacks a C compiler") == 1
    named = "actor_rollout_ref.actor.fsdp_config.use_torch_compile=true"
    assert "use_torch_compile needs a C compiler" in attempt(*small, ONE, named).error


def test_flashinfer_needs_nvcc(cards, attempt, small, tmp_path, capsys):
    os.environ["CUDA_HOME"] = str(tmp_path / "cuda")
    cards(1, major=9)
    assert attempt(*small, ONE).error is None
    cards(1, major=10)
    assert f"there is no {tmp_path}/cuda/bin/nvcc" in attempt(*small, ONE).error
    assert main(["doctor", "--hardware", "gpu"]) == 2 and "compiles with nvcc" in capsys.readouterr().out
    assert attempt(*small, ONE, f"+{ROLLOUT}.engine_kwargs.vllm.attention_backend=FLASH_ATTN").error is None

    (tmp_path / "cuda/bin").mkdir(parents=True)
    (tmp_path / "cuda/bin/nvcc").touch(0o755)
    assert attempt(*small, ONE).error is None


def test_a_run_that_would_fill_the_card_is_refused_and_the_suggestion_leaves_room(cards, attempt, paper):
    """With vLLM's default share, sampling takes 78.6 GiB of 79.2 once Adam has its moments."""
    cards(1, gib=79.2)
    assert "must stay free" in attempt(*paper, ONE).error
    done = attempt(*suggested(attempt(*paper).error))
    peaks = dict(re.findall(r"(update|sampling|weights): ([\d.]+) = ", done.out))
    assert done.error is None and len(peaks) == 3 and max(map(float, peaks.values())) < 0.95 * 79.2


def test_the_token_budget_follows_the_cards_memory_and_leaves_room(cards, attempt, paper):
    budgets = []
    for gib in (30, 40, 79.2):
        cards(8, gib)
        done = attempt(*paper)
        workers = done.config.actor_rollout_ref
        budgets.append(workers.actor.ppo_max_token_len_per_gpu)
        assert workers.actor.use_dynamic_bsz and workers.ref.log_prob_max_token_len_per_gpu == budgets[-1]
        assert 0.3 * gib < float(re.search(r"update: ([\d.]+) = ", done.out)[1]) < 0.9 * gib
    assert budgets[0] < budgets[1] <= budgets[2] == 32768
    with_tower = attempt(*paper, "actor_rollout_ref.actor.freeze_vision_tower=false").config
    assert with_tower.actor_rollout_ref.actor.ppo_max_token_len_per_gpu == 2 * (4096 + 1024)


@pytest.mark.parametrize(
    ("overrides", "rows", "tokens"),
    [
        ("actor.ppo_micro_batch_size_per_gpu=4", (4, 4), None),
        ("actor.ppo_max_token_len_per_gpu=999", None, 999),
        ("actor.use_dynamic_bsz=false", (2, 2), None),
        ("actor.use_dynamic_bsz=false rollout.n=5", (1, 1), None),
        ("ref.log_prob_micro_batch_size_per_gpu=8", (2, 8), None),
        ("ref.log_prob_use_dynamic_bsz=false", (2, 2), None),
        ("rollout.log_prob_use_dynamic_bsz=false", (2, 2), None),
        ("actor.policy_loss.loss_mode=kl_cov", (2, 2), None),
        ("actor.fsdp_config.offload_policy=true", (2, 2), None),
    ],
)
def test_a_size_that_the_user_sets_or_that_the_run_needs_stays(overrides, rows, tokens):
    workers = resolve.checked_config([f"actor_rollout_ref.{each}" for each in overrides.split()]).actor_rollout_ref
    assert workers.actor.use_dynamic_bsz == workers.ref.log_prob_use_dynamic_bsz == bool(tokens)
    if tokens:
        assert workers.actor.ppo_max_token_len_per_gpu == workers.ref.log_prob_max_token_len_per_gpu == tokens
    else:
        assert (workers.actor.ppo_micro_batch_size_per_gpu, workers.ref.log_prob_micro_batch_size_per_gpu) == rows


def test_too_little_host_memory_gives_a_line_that_launches(cards, attempt, paper, monkeypatch):
    """Each of the 8 ranks loads all 14 GiB of a model with tied embeddings."""
    cards(8, gib=79.2)
    monkeypatch.setattr(host_memory, "available", lambda: 100 * GIB)
    error = attempt(*paper).error
    assert "the host's 100.0 GiB" in error and "loading the model 111.9" in error
    assert suggested(error) == [*paper, "trainer.n_gpus_per_node=4"] and attempt(*suggested(error)).error is None
    assert attempt(*paper, "trainer.check_memory=false").error is None


def test_a_model_too_large_for_a_cpu_run_is_refused(cards, attempt, paper, monkeypatch):
    monkeypatch.setattr(host_memory, "available", lambda: 16 * GIB)
    monkeypatch.setattr("verl_pepo.launch.environment.can_fork_workers", lambda config: False)
    assert "the host's 16.0 GiB" in attempt(*paper, "hardware=cpu").error


def test_too_little_disk_gives_a_line_that_launches_and_deletes_nothing(cards, attempt, paper, tmp_path, monkeypatch):
    def error_with(gigabytes, *more):
        monkeypatch.setattr(disk, "free_bytes", lambda folder: gigabytes * 10**9)
        return attempt(*paper, "trainer.total_training_steps=262", *more).error

    cards(8, gib=79.2)
    keep = "trainer.max_actor_ckpt_to_keep"
    assert error_with(240) is None
    assert "6 checkpoint(s) of 39.7 GB" in (error := error_with(130)) and suggested(error)[-1] == f"{keep}=2"
    assert error_with(130, f"{keep}=2") is None and error_with(130, f"{keep}=3")
    assert error_with(50, suggested(error_with(50))[-1]) is None
    assert "Make room" in error_with(30) and error_with(30, "trainer.check_disk=false") is None

    for step in (50, 100, 150, 200):  # a resumed run needs room only for what is left
        (tmp_path / f"run/global_step_{step}/actor").mkdir(parents=True)
        (tmp_path / f"run/global_step_{step}/data.pt").touch()
    (tmp_path / "run/latest_checkpointed_iteration.txt").write_text("200")
    assert error_with(80) is None and suggested(error_with(70))[-1] == f"{keep}=4"
    assert len(list(tmp_path.glob("run/global_step_*/actor"))) == 4
