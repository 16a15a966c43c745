"""The actor worker's real checkpoints, in bfloat16 and without Ray: resuming from them, `export`, `eval`, `analyze`."""

import json
import shutil
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

from tests.evaluation.helpers import assert_evaluated_alike, prepared, refusal, run, varied_questions
from tests.megatron_engine.models import save_splittable
from tests.megatron_engine.step import on_actor, sizes
from tests.processes import RankFailed
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, MODEL, responses
from verl_pepo.checkpoints import run_folder
from verl_pepo.config.resolve import fit_to_model
from verl_pepo.errors import UserError
from verl_pepo.launch.config import load_config

pytestmark = pytest.mark.megatron

PIXELS = {"min_pixels": 784, "max_pixels": 50176}
OPTIONS = (
    *(f"{ACTOR}.optim.lr_scheduler_type=cosine", f"{ACTOR}.optim.total_training_steps=4"),
    *(f"+data.mm_processor_kwargs.{name}={value}" for name, value in PIXELS.items()),
)
LAYOUTS = {"qwen2_5_vl": (1, 2), "qwen3_vl": (2, 1)}  # tensor and pipeline sizes
SAVED = "global_step_1/actor"


def train(actor, rows, steps, resume=False):
    """The weights after each step. The first step is saved."""
    folder, weights = Path(actor.config.trainer.default_local_dir), {}
    if resume:
        actor.worker.load_checkpoint(str(folder / SAVED))
    for step in steps:
        advantages = [torch.full((len(row.mask),), row.reward - 0.5) for row in rows]
        actor.update(rows, advantages, [torch.full((len(row.mask),), -5.9) for row in rows])
        weights[step] = actor.weights()
        if step == 1:
            actor.worker.save_checkpoint(str(folder / SAVED), global_step=1)
            if torch.distributed.get_rank() == 0:
                run_folder.record(actor.config)
                (folder / "latest_checkpointed_iteration.txt").write_text("1")
    return weights


def trained(model, folder, *overrides, ranks=2, **kwargs):
    rows = responses(load(model)[1], images=(1, 0), lengths=(6, 4))
    overrides = (*OPTIONS, f"trainer.default_local_dir={folder}", *overrides)
    return on_actor(train, model, *overrides, ranks=ranks, float32=False, rows=rows, **kwargs)[0]


@pytest.fixture(scope="module")
def runs(tiny, tmp_path_factory):
    @cache
    def unbroken(family):
        base, folder = save_splittable(tiny(family), tmp_path_factory.mktemp(family)), tmp_path_factory.mktemp("run")
        if family == "qwen2_5_vl":  # in several files, as the released models are
            load(base)[0].save_pretrained(base, max_shard_size="4MB")
            (base / "model.safetensors").unlink(missing_ok=True)
        weights = trained(base, folder, *sizes(*LAYOUTS[family]), steps=(1, 2, 3))
        return SimpleNamespace(base=base, folder=folder, weights=weights)

    return unbroken


def weights_in(folder):
    return {name: weight for file in folder.glob("*.safetensors") for name, weight in load_file(file).items()}


def with_weights(source, folder, change):
    file = shutil.copytree(source, folder) / "model.safetensors"
    weights = load_file(file)
    change(weights)
    save_file(weights, file, {"format": "pt"})
    return folder


@pytest.mark.parametrize("family", LAYOUTS)
def test_a_resumed_actor_repeats_the_unbroken_one_to_the_bit(family, runs):
    """Step 2 needs Adam's state and the float32 weights, and step 3 the position in the learning rate's schedule."""
    policy = runs(family)
    resumed = trained(policy.base, policy.folder, *sizes(*LAYOUTS[family]), steps=(2, 3), resume=True)
    assert_close(resumed, {step: policy.weights[step] for step in (2, 3)}, atol=0, rtol=0)


@pytest.mark.slow
def test_the_number_of_data_parallel_copies_may_change(runs):
    policy = runs("qwen3_vl")
    resumed = trained(policy.base, policy.folder, ranks=4, steps=(2,), resume=True)[2]
    before, after, got = (
        torch.cat([w.flatten() for w in ws.values()]) for ws in (*map(policy.weights.get, (1, 2)), resumed)
    )
    assert (got - after).norm() < 0.05 * (after - before).norm()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (sizes(1, 1), "saved with tensor_model_parallel_size=2, and"),
        (sizes(2, 2), "saved with pipeline_model_parallel_size=1, and"),
        ((*sizes(1, 1), f"{ACTOR}.checkpoint.load_contents=[model,optimizer]"), "only in the same layout"),
    ],
)
def test_another_layout_is_refused_before_ray_starts(overrides, message, runs, tmp_path):
    policy = runs("qwen3_vl")
    by_path = "trainer.resume_mode=resume_path", f"trainer.resume_from_path={policy.folder / 'global_step_1'}"
    for where in ([f"trainer.default_local_dir={policy.folder}"], [f"trainer.default_local_dir={tmp_path}", *by_path]):
        with pytest.raises(UserError, match=message):
            fit_to_model(load_config(["hardware=megatron", f"{MODEL}.path={policy.base}", *where, *overrides]))


def test_the_same_layout_may_resume_and_fsdp_may_not(runs):
    policy = runs("qwen3_vl")
    given = f"{MODEL}.path={policy.base}", f"trainer.default_local_dir={policy.folder}"
    fit_to_model(load_config(["hardware=megatron", *given]))
    with pytest.raises(UserError, match="global_step_1 was saved by Megatron"):
        fit_to_model(load_config(["hardware=gpu", *given]))


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("family", LAYOUTS)
def test_the_export_holds_the_weights_that_the_rollout_got(family, dtype, runs, tmp_path):
    policy = runs(family)
    run("export", policy.folder, "--out", tmp_path / "model", "--dtype", dtype)

    exported, original = weights_in(tmp_path / "model"), weights_in(policy.base)
    assert_close(
        exported, {name: policy.weights[1][name].to(getattr(torch, dtype)) for name in original}, atol=0, rtol=0
    )
    for name, weight in original.items():
        if "proj.weight" in name:
            assert torch.equal(exported[name].bfloat16(), weight.bfloat16()) == ("visual" in name), name
    config = json.loads((tmp_path / "model/config.json").read_text())
    text, processor = config.get("text_config", config), load(tmp_path / "model")[1]
    assert (config["dtype"], text["dtype"], text["rope_theta"]) == (dtype, dtype, 1e6)
    assert processor.chat_template == load(policy.base)[1].chat_template
    assert processor.image_processor.size["shortest_edge"] == PIXELS["min_pixels"]
    (tmp_path / "plain").touch()
    assert {file.stat().st_mode for file in (tmp_path / "model").iterdir()} == {(tmp_path / "plain").stat().st_mode}


def test_a_run_and_its_export_are_evaluated_alike_under_the_runs_image_limits(runs, tmp_path):
    policy = runs("qwen2_5_vl")
    run("export", policy.folder / "global_step_1", "--out", tmp_path / "model")
    assert_evaluated_alike(policy.folder, tmp_path / "model", PIXELS, tmp_path)


def test_analyze_takes_the_run(runs, tmp_path):
    data = prepared(tmp_path / "test.parquet", varied_questions())
    run("analyze", "--model", runs("qwen3_vl").folder, "--data", data, "--out", tmp_path / "out", "--max-tokens", 4)
    assert "What is it?" in (tmp_path / "out/index.html").read_text()


def cut(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def drop_a_weight(file):
    save_file(dict(list(load_file(file).items())[1:]), file.with_name("draft"), {"format": "pt"})
    file.with_name("draft").replace(file)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("model/huggingface/model.safetensors", Path.unlink, "model.safetensors is missing"),
        ("model/huggingface/model.safetensors", cut, "Cannot read"),
        ("model/huggingface/model.safetensors", drop_a_weight, "weight(s), such as"),
        ("model/huggingface/config.json", Path.unlink, "config.json is missing"),
        ("ckpt_contents.json", cut, "ckpt_contents.json is damaged"),
        ("ckpt_contents.json", Path.unlink, "finished checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_leaves_nothing(name, damage, message, runs, tmp_path):
    damage(shutil.copytree(runs("qwen3_vl").folder, tmp_path / "run") / SAVED / name)
    assert message in refusal("export", tmp_path / "run", "--out", tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_checkpoint_without_the_model_says_how_to_get_one(runs, tmp_path):
    options = *sizes(1, 1), f"{ACTOR}.checkpoint.save_contents=[extra]"
    trained(runs("qwen3_vl").base, tmp_path / "run", *options, ranks=1, steps=(1,))
    assert "Add hf_model to" in refusal("export", tmp_path / "run", "--out", tmp_path / "model")


@pytest.mark.slow
def test_a_model_with_a_copy_of_its_tied_head_is_saved_or_the_save_fails(runs, tmp_path):
    def add_head(weights):
        weights["lm_head.weight"] = weights["model.language_model.embed_tokens.weight"].clone()

    base = with_weights(runs("qwen3_vl").base, tmp_path / "base", add_head)
    weights = trained(base, tmp_path / "run", *sizes(1, 1), ranks=1, steps=(1,))[1]
    run("export", tmp_path / "run", "--out", tmp_path / "model")
    assert_close(load(tmp_path / "model")[0].lm_head.weight, weights["model.language_model.embed_tokens.weight"])

    with pytest.raises(RankFailed, match=r"did not write model\.safetensors .*strict=False"):
        trained(base, tmp_path / "strict", *sizes(1, 1), f"{ACTOR}.checkpoint.strict=True", ranks=1, steps=(1,))


def test_a_weight_that_the_model_lacks_is_an_error(runs, tmp_path):
    name = "model.language_model.layers.3.mlp.up_proj.weight"
    base = with_weights(runs("qwen3_vl").base, tmp_path / "base", lambda weights: weights.pop(name))
    with pytest.raises(RankFailed, match=f"1 weight.* such as {name}"):
        trained(base, tmp_path / "run", *sizes(1, 2), steps=())
