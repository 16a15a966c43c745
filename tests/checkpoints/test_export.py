import json
import shutil
from functools import cache
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.evaluation.checkpoints import LORA, logits_of, trained
from tests.evaluation.helpers import assert_evaluated_alike, prepared, questions, refusal, run
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, MODEL

PIXELS = {"min_pixels": 784, "max_pixels": 50176}
RUNS = {
    "full": ("qwen2_5_vl", 2, *(f"+data.mm_processor_kwargs.{name}={value}" for name, value in PIXELS.items())),
    "lora": ("qwen2_5_vl", 2, *LORA),
    "full, tied embeddings, one rank": ("qwen3_vl", 1),
    "lora on a tied head": ("qwen3_vl", 2, *LORA, f"{MODEL}.target_modules=[q_proj,lm_head]"),
    "lora, tied embeddings": ("qwen3_vl", 1, *LORA),
    "full InternVL": ("internvl", 2),
    "SmolVLM": ("idefics3", 1),
    "SmolVLM2, lora": ("smolvlm", 1, *LORA),
    "Gemma 3": ("gemma3", 1),
    "LLaVA-OneVision": ("llava_onevision", 1),
    "Qwen2-VL": ("qwen2_vl", 1),
    "adapter only": ("internvl", 1, *LORA, f"+{ACTOR}.checkpoint.save_lora_only=True"),
}


@pytest.fixture(scope="module")
def runs(tiny, tmp_path_factory):
    @cache
    def make(name):
        family, ranks, *overrides = RUNS[name]
        return trained(tiny(family), tmp_path_factory.mktemp("run"), *overrides, ranks=ranks)

    return make


@pytest.mark.parametrize("name", RUNS)
def test_exported_model_gives_the_policys_logits(name, runs, tmp_path):
    policy = runs(name)
    run("export", policy.folder, "--out", tmp_path / "model")

    assert (logits_of(policy.base, policy.row) - policy.logits).abs().max() > 1e-2
    torch.testing.assert_close(logits_of(tmp_path / "model", policy.row), policy.logits, atol=1e-5, rtol=0)
    assert load(tmp_path / "model")[1].chat_template == load(policy.base)[1].chat_template
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_float32_adapters_over_bfloat16_weights_are_exported(tiny, tmp_path):
    """As hardware=gpu_24gb has them. The policy's logits are in bfloat16."""
    dtypes = f"{ACTOR}.fsdp_config.model_dtype=bf16", f"{ACTOR}.fsdp_config.mixed_precision.param_dtype=bf16"
    policy = trained(tiny(), tmp_path / "run", *LORA, *dtypes, ranks=1)
    run("export", policy.folder, "--out", tmp_path / "model")
    base, exported = ((logits_of(folder, policy.row) - policy.logits).norm() for folder in (tiny(), tmp_path / "model"))
    assert exported < base / 4


def test_adapter_that_the_run_started_from_keeps_its_scaling(tiny, tmp_path):
    from peft import LoraConfig, get_peft_model

    lora = LoraConfig(r=4, lora_alpha=8, use_rslora=True, target_modules=["q_proj"], init_lora_weights=False)
    get_peft_model(load(tiny())[0], lora).save_pretrained(tmp_path / "start")
    policy = trained(tiny(), tmp_path / "run", *LORA, f"{MODEL}.lora_adapter_path={tmp_path / 'start'}", ranks=1)
    run("export", policy.folder, "--out", tmp_path / "model")
    torch.testing.assert_close(logits_of(tmp_path / "model", policy.row), policy.logits, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["lora", "lora, tied embeddings", "Gemma 3", "LLaVA-OneVision"])
def test_weights_have_the_base_models_names_and_the_chosen_dtype(kind, runs, tmp_path):
    policy = runs(kind)
    for dtype in ("float32", "bfloat16"):
        run("export", policy.folder / "global_step_2", "--out", tmp_path / dtype, "--dtype", dtype)
        config = json.loads((tmp_path / dtype / "config.json").read_text())
        assert config["dtype"] == config["text_config"]["dtype"] == dtype
    exact, rounded = (load_file(tmp_path / dtype / "model.safetensors") for dtype in ("float32", "bfloat16"))
    assert exact.keys() == load_file(policy.base / "model.safetensors").keys()
    for name, value in exact.items():
        is_adapted = "lora" in kind and "_proj.weight" in name and "visual" not in name
        assert rounded[name].dtype == torch.bfloat16
        assert is_adapted or rounded[name].equal(value.bfloat16())
        torch.testing.assert_close(rounded[name].float(), value, atol=0, rtol=2**-7)


def test_a_checkpoint_from_flash_attn_loads_without_it(runs, tiny, tmp_path):
    """Earlier releases saved the name of the actor's attention in the checkpoint's config."""
    config = Path("global_step_2/actor/huggingface/config.json")
    assert "attn_implementation" not in (runs("lora").folder / config).read_text()
    folder, model = shutil.copytree(runs("lora").folder, tmp_path / "run"), shutil.copytree(tiny(), tmp_path / "hf")
    for file in (folder / config, model / "config.json"):
        file.write_text(json.dumps(json.loads(file.read_text()) | {"attn_implementation": "flash_attention_2"}))

    run("export", folder, "--out", tmp_path / "export")
    assert "attn_implementation" not in (tmp_path / "export/config.json").read_text()
    data = "--data", prepared(tmp_path / "test.parquet", questions("1")), "--max-tokens", 2
    for source in (folder, model):
        run("eval", source, "--benchmark", "custom", *data, "--out", tmp_path / f"eval-{source.name}")
        run("analyze", "--model", source, *data, "--out", tmp_path / f"report-{source.name}")


def test_a_run_and_its_export_are_evaluated_alike_under_the_runs_picture_limits(runs, tmp_path):
    policy = runs("full")
    run("export", policy.folder, "--out", tmp_path / "model")
    assert_evaluated_alike(policy.folder, tmp_path / "model", PIXELS, tmp_path)
    assert str(policy.folder) not in (tmp_path / "model/verl_pepo.json").read_text()


def test_checkpoint_away_from_its_run_says_what_is_not_known(runs, tmp_path, capsys):
    run(
        "export", shutil.copytree(runs("full").folder / "global_step_2", tmp_path / "step"), "--out", tmp_path / "model"
    )
    assert "data.mm_processor_kwargs are not known" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "cut", "message"),
    [
        ("model_world_size_2_rank_1.pt", False, "rank_1.pt is missing"),
        ("model_world_size_2_rank_1.pt", True, "Cannot read"),
        ("fsdp_config.json", True, "fsdp_config.json is damaged"),
        ("fsdp_config.json", False, "finished checkpoint"),
        ("lora_train_meta.json", False, "the adapter's scale"),
    ],
)
def test_damaged_checkpoint_is_refused_and_leaves_nothing(name, cut, message, runs, tmp_path):
    file = shutil.copytree(runs("lora").folder, tmp_path / "run") / "global_step_2/actor" / name
    if cut:
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    else:
        file.unlink()
    assert message in refusal("export", tmp_path / "run", "--out", tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_folder_in_use_is_left_alone(runs, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "not an empty folder" in refusal("export", runs("full").folder, "--out", tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_what_is_no_checkpoint_is_named(tiny, tmp_path):
    out = ("--out", tmp_path / "model")
    assert "Hugging Face folder already" in refusal("export", tiny(), *out)
    assert "does not exist" in refusal("export", "nowhere/run", *out)
    (tmp_path / "run.json").write_text("{}")
    assert "has saved no checkpoint" in refusal("export", tmp_path, *out)
