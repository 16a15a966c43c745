"""A launch on GPUs, up to where Ray would start. The cards are stood in for, and in one test the driver's libraries."""

import json
import os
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
from verl_pepo.gpus import GIB
from verl_pepo.launch import resolve
from verl_pepo.launch import train as launch
from verl_pepo.launch.checks import machine
from verl_pepo.versions import installed_version

pytestmark = pytest.mark.skipif(
    torch.cuda.is_available() or installed_version("flash-attn"), reason="needs a machine without a GPU or flash-attn"
)
MODEL = "actor_rollout_ref.model"
ONE = "trainer.n_gpus_per_node=1"
# NVML as driver 550 has it, which lists a GPU and stops at CUDA 12.4.
OLD_NVML = """
#include <string.h>
int nvmlInit(void) { return 0; }
int nvmlInit_v2(void) { return 0; }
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
        monkeypatch.setattr("verl_pepo.gpus.torch", SimpleNamespace(cuda=cuda))

    monkeypatch.setattr(machine, "find_spec", lambda name: True)  # vLLM's GPU build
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
                resolve.attention_settings(config, [])
        else:
            assert resolve.attention_settings(config, []) == {}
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
    assert done.error is None and "No GPU has confirmed" in done.out and "the update: " in done.out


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
