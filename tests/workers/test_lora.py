"""The policy that samples and is evaluated is the one that LoRA trains. `make test-gpu` has the default recipe."""

import json

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoConfig

from benchmarks.machine import Machine
from tests.acceptance import lora
from tests.evaluation.checkpoints import LORA, logits_of, trained
from tests.evaluation.helpers import prepared, questions, refusal, run
from tests.plain import outputs
from tests.tiny_models import FAMILIES, load
from tests.workers.actor_step import ACTOR, MODEL, STAND_INS, responses, run_step
from verl_pepo.checkpoints.export import loadable
from verl_pepo.checkpoints.model import Model
from verl_pepo.config.lora import check_start_is_not_rounded, lora_settings
from verl_pepo.errors import UserError
from verl_pepo.gpus import GIB, Gpu
from verl_pepo.launch.config import load_config
from verl_pepo.models.lora import rounded_without_bias
from verl_pepo.sampling import Engine
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend

MERGE, TRANSFORMERS = f"{MODEL}.lora.merge", "actor_rollout_ref.rollout.name=transformers"


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("step", [1e-6, -1e-6])
def test_a_step_that_rounding_to_nearest_loses_survives_on_average(dtype, step):
    torch.manual_seed(0)
    weights = (torch.randn(2_000_000) / 50).to(dtype)
    exact = weights.float() + step
    rounded = rounded_without_bias(exact, dtype, "name")
    assert float((exact.to(dtype) - weights).double().mean()) / step < 0.5
    assert float((rounded.double() - weights.double()).mean()) / step == pytest.approx(1, abs=0.03)
    assert_close(rounded.float(), exact, atol=1e-7, rtol=torch.finfo(dtype).eps)
    assert rounded.equal(rounded_without_bias(exact, dtype, "name"))
    assert weights.equal(rounded_without_bias(weights.float(), dtype, "name"))


def test_merged_weights_carry_the_update_too(tiny, tmp_path):
    machine = Machine("cpu", "transformers", tmp_path, tmp_path)
    shares = lora.shares(machine, tiny(), tmp_path, lora.AS_IF_WIDE, f"{MERGE}=true", tokens=32)
    assert shares["the rollout"] > 0.95 > shares[lora.NAIVE]


def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("merge", [False, True])
def test_fsdp1_sends_what_fsdp2_sends(merge, tiny):
    rows, options = responses(load(tiny())[1], images=(1, 1)), (*LORA, f"{MERGE}={merge}", STAND_INS)
    first, second = (
        run_step(tiny(), rows, *options, f"{ACTOR}.strategy={name}", ranks=2, prepare=_seed)
        for name in ("fsdp", "fsdp2")
    )
    assert_close(first.sent_to_rollout, second.sent_to_rollout)
    assert any("lora_B" in name and value.any() for name, value in first.sent_to_rollout.items()) != merge


def settings(tiny, family, *overrides):
    config = load_config(["hardware=gpu_24gb", *overrides])
    return lora_settings(config, AutoConfig.from_pretrained(tiny(family)))


@pytest.mark.parametrize(
    ("family", "overrides", "obstacle"),
    [
        ("qwen2_5_vl", (), None),
        ("llava_onevision", (TRANSFORMERS,), None),
        ("llava_onevision", (), "no LoRA for LLaVA-OneVision"),
        ("qwen2_5_vl", (f"{ACTOR}.freeze_vision_tower=false",), "adapter on model.visual"),
        ("qwen2_5_vl", (f"{MODEL}.target_modules=[q_proj,lm_head]",), "adapter on lm_head"),
    ],
)
def test_an_adapter_is_merged_only_where_vllm_would_drop_a_part(family, overrides, obstacle, tiny, caplog):
    assert settings(tiny, family, *overrides)[MERGE] is bool(obstacle)
    assert ("merged weights" in caplog.text) == bool(obstacle)
    if obstacle:
        with pytest.raises(UserError, match=obstacle):
            settings(tiny, family, *overrides, f"{MERGE}=false")


def test_an_adapter_on_tied_embeddings_is_never_merged(tiny):
    head = f"{MODEL}.target_modules=[q_proj,lm_head]"
    with pytest.raises(UserError, match="tied embeddings"):
        settings(tiny, "qwen3_vl", head)
    assert settings(tiny, "qwen3_vl", head, TRANSFORMERS)[MERGE] is False


@pytest.mark.parametrize(
    ("family", "overrides"),
    [
        *(pytest.param(name, (), marks=[pytest.mark.slow] * (name != "gemma3")) for name in FAMILIES),
        ("qwen3_vl", (f"{MODEL}.target_modules=[q_proj,lm_head,qkv]", f"{ACTOR}.freeze_vision_tower=false")),
    ],
)
def test_in_16_bits_a_backend_gets_the_base_weights_and_the_adapter(family, overrides, tiny, tmp_path):
    policy = trained(tiny(family), tmp_path / "run", *LORA, *overrides, ranks=1)
    row, model = policy.row, Model.find(str(policy.folder))
    with loadable(model, tmp_path, "bfloat16", "transformers") as (weights, adapter):
        base = logits_of(weights, row)
        adapted = Backend(Engine(weights, "float32", 0, 1, adapter=adapter), Prompter(model)).generator.model
    found = outputs(adapted, row.prompt_ids + row.response_ids, row.pixels).logits[0, len(row.prompt_ids) - 1 : -1]
    change = (policy.logits - logits_of(tiny(family), row)).norm()
    assert (base - logits_of(tiny(family), row)).norm() < change / 5 > (found - policy.logits).norm()


def test_a_float32_export_is_never_rounded_by_us(tiny, tmp_path, monkeypatch):
    policy = trained(tiny(), tmp_path / "run", *LORA, ranks=1)
    assert "Load it in float32" in run("export", policy.folder, "--out", tmp_path / "exact")
    assert "Load it" not in run("export", policy.folder, "--out", tmp_path / "half", "--dtype", "bfloat16")
    monkeypatch.setattr("verl_pepo.evaluation.evaluate.usable_gpus", lambda instead: [Gpu("Card", 22 * GIB, 8)])
    data = prepared(tmp_path / "test.parquet", questions("1"))
    options = "--benchmark", "custom", "--data", data, "--max-tokens", 2, "--backend", "transformers", "--out"

    for name, dtype in (("exact", "float32"), ("half", "bfloat16"), ("run", "bfloat16")):
        run("eval", tmp_path / name, *options, out := tmp_path / f"eval-{name}")
        assert json.loads((out / "eval.json").read_text())["benchmarks"]["custom-test"]["settings"]["dtype"] == dtype
    record = tmp_path / "eval-run/eval.json"  # as an earlier release wrote it, from rounded weights
    record.write_text(record.read_text().replace('"lora_update"', '"other"'))
    assert "lora_update" in refusal("eval", tmp_path / "run", *options, record.parent)
    assert "would round" in refusal("eval", tmp_path / "exact", "--dtype", "bfloat16", *options, tmp_path / "no")

    check_start_is_not_rounded(load_config([f"{MODEL}.path={tmp_path / 'half'}"]))
    check_start_is_not_rounded(load_config([f"{MODEL}.path={tmp_path / 'exact'}", "hardware=cpu"]))
    with pytest.raises(UserError, match="export --dtype bfloat16"):
        check_start_is_not_rounded(load_config([f"{MODEL}.path={tmp_path / 'exact'}"]))
