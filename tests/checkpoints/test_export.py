import json
import os
import resource
import shutil
import stat
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.checkpoints import seen_by_transformers
from tests.checkpoints.planted import Planted
from tests.evaluation.checkpoints import LORA, logits_of, trained
from tests.evaluation.helpers import assert_evaluated_alike, image, prepared, questions, refusal, run
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, MODEL
from verl_pepo.checkpoints.model import Model
from verl_pepo.storage import locked

PIXELS = {"min_pixels": 784, "max_pixels": 50176}
RUNS = {
    "full": ("qwen2_5_vl", 2, *(f"+data.mm_processor_kwargs.{name}={value}" for name, value in PIXELS.items())),
    "lora": ("qwen2_5_vl", 2, *LORA),
    "full, tied embeddings, one rank": ("qwen3_vl", 1),
    "lora on a tied head": ("qwen3_vl", 2, *LORA, f"{MODEL}.target_modules=[q_proj,lm_head]"),
    "lora, tied embeddings": ("qwen3_vl", 1, *LORA),
    "full InternVL": ("internvl", 2),
    "SmolVLM": ("idefics3", 1, "+data.mm_processor_kwargs.do_image_splitting=false"),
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
        assert config["dtype"] == config["torch_dtype"] == config.get("text_config", config)["dtype"] == dtype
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


def test_a_run_and_its_export_are_evaluated_alike_under_the_runs_image_limits(runs, tmp_path):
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


def change_setting(folder, key, value):
    record = json.loads((folder / "run.json").read_text())
    *sections, name = key.split(".")
    section = record["config"]
    for part in sections:
        section = section[part]
    section[name] = value
    (folder / "run.json").write_text(json.dumps(record))


def test_export_sees_one_tile_as_its_run_did_and_can_be_told_otherwise(runs, tmp_path):
    run("export", runs("SmolVLM").folder, "--out", tmp_path / "model")
    processor, model = load(tmp_path / "model")[1], Model.find(str(tmp_path / "model"))

    def tiles(options):
        return processor(text=["<image>"], images=[image(96, 96)], **options)["pixel_values"][0].shape[0]

    assert tiles({}) == tiles(model.processor_options()) == 1
    assert tiles(model.processor_options({})) == tiles(model.processor_options({"do_image_splitting": True})) == 10


def test_options_that_replace_the_runs_give_its_export_the_base_models_pixel_limits(runs, tmp_path):
    run("export", runs("full").folder, "--out", tmp_path / "model")
    model, size = Model.find(str(tmp_path / "model")), {"size": {"shortest_edge": 5000, "longest_edge": 9000}}
    assert model.processor_options({"resample": 2}) == {"min_pixels": 3136, "max_pixels": 50176, "resample": 2}
    assert model.processor_options(size) == size


def test_export_does_not_depend_on_what_became_of_the_base_model(runs, tiny, tmp_path):
    exports = []
    for base in (tiny(), tiny("gemma3"), tmp_path / "gone", "nobody/not-in-the-cache"):
        folder = shutil.copytree(runs("lora").folder, tmp_path / "run", dirs_exist_ok=True)
        change_setting(folder, f"{MODEL}.path", str(base))
        run("export", folder, "--out", out := tmp_path / f"model-{len(exports)}")
        exports.append({file.name: file.read_bytes() for file in out.iterdir()})
    assert all(export == exports[0] for export in exports)


def test_adapter_alone_is_not_added_to_other_weights(runs, tmp_path):
    policy = runs("adapter only")
    folder, base = shutil.copytree(policy.folder, tmp_path / "run"), shutil.copytree(policy.base, tmp_path / "moved")
    change_setting(folder, f"{MODEL}.path", str(base))
    run("export", folder, "--out", tmp_path / "model")

    weights = {name: weight + 1 for name, weight in load_file(base / "model.safetensors").items()}
    save_file(weights, base / "model.safetensors", {"format": "pt"})
    assert "have changed since the run" in refusal("export", folder, "--out", tmp_path / "other")


def test_generation_config_that_verl_left_out_comes_from_the_base_model(runs, tmp_path, capsys):
    policy = runs("Gemma 3")
    folder = shutil.copytree(policy.folder, tmp_path / "run")
    (folder / "global_step_2/actor/huggingface/generation_config.json").unlink()
    run("export", folder, "--out", tmp_path / "model")
    stops = [load(model)[0].generation_config.eos_token_id for model in (policy.base, tmp_path / "model")]
    assert len(stops[0]) == 2
    assert stops[0] == stops[1]

    change_setting(folder, f"{MODEL}.path", str(tmp_path / "gone"))
    run("export", folder, "--out", tmp_path / "without")
    assert "has no generation_config.json" in capsys.readouterr().err


def test_checkpoint_of_the_first_release_is_exported(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "runs/stored/format-1.tar.xz") as stored:
        stored.extractall(tmp_path, filter="data")
    run("export", tmp_path / "run", "--out", tmp_path / "export")
    assert json.loads((tmp_path / "export/config.json").read_text())["rope_theta"] == 1e6
    shard = torch.load(tmp_path / "run/global_step_2/actor/model_world_size_1_rank_0.pt")
    assert load(tmp_path / "export")[0].lm_head.weight.equal(shard["lm_head.weight"].to_local())


@pytest.mark.parametrize("umask", [0o022, 0o007, 0o077])
def test_permissions_follow_the_umask_also_in_an_odd_path(umask, runs, tmp_path):
    folder, out = shutil.copytree(runs("lora").folder, tmp_path / "run [1] é"), tmp_path / "modèles [a-z]/été*"
    before = os.umask(umask)
    try:
        run("export", folder, "--out", out)
    finally:
        os.umask(before)
    assert (out / "model.safetensors").is_file()
    for path in (out.parent, out, *out.iterdir()):
        assert stat.S_IMODE(path.stat().st_mode) == (0o777 if path.is_dir() else 0o666) & ~umask, path


def merging_commands(folder, tmp_path):
    """Each command that merges the checkpoint, with its --out last."""
    data = "--data", prepared(tmp_path / "test.parquet", questions("1")), "--max-tokens", 2
    return [
        ("export", folder, "--out", tmp_path / "out/export"),
        ("eval", folder, "--benchmark", "custom", *data, "--out", tmp_path / "out/eval"),
        ("analyze", "--model", folder, *data, "--out", tmp_path / "out/analyze"),
    ]


def test_shard_that_would_run_code_is_refused(runs, tmp_path):
    folder = shutil.copytree(runs("full").folder, tmp_path / "run")
    torch.save(
        {"lm_head.weight": Planted(tmp_path / "ran")}, folder / "global_step_2/actor/model_world_size_2_rank_1.pt"
    )
    for command in merging_commands(folder, tmp_path):
        assert "rank_1.pt holds tests.checkpoints.planted.leave_mark, which is neither" in refusal(*command)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("content", [[1, 2], {}, {"lm_head.weight": "text"}])
def test_shard_with_plain_data_is_refused(content, runs, tmp_path):
    folder = shutil.copytree(runs("full").folder, tmp_path / "run")
    torch.save(content, folder / "global_step_2/actor/model_world_size_2_rank_0.pt")
    assert "something other than a model's weights" in refusal("export", folder, "--out", tmp_path / "model")


@pytest.mark.parametrize(("rank", "message"), [([1], "does not hold the same weights"), ([0, 1], "lacks 1 weight")])
def test_shards_without_a_weight_are_refused(rank, message, runs, tmp_path):
    folder = shutil.copytree(runs("full").folder, tmp_path / "run")
    for file in (folder / f"global_step_2/actor/model_world_size_2_rank_{number}.pt" for number in rank):
        torch.save(dict(list(torch.load(file).items())[1:]), file)
    assert message in refusal("export", folder, "--out", tmp_path / "model")


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_weights_that_do_not_fit_get_one_message_and_leave_nothing(runs, tmp_path):
    for command in merging_commands(runs("full").folder, tmp_path):
        with file_size_limit(1_000_000):
            message = refusal(*command)
        assert message == f"Cannot write to {command[-1]}: File too large. Make room, or choose another --out.\n"
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["analyze", "eval"]
    assert not list(tmp_path.glob("out/*/.merged-checkpoint"))


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "merges.txt", "verl_pepo.json"])
def test_disk_that_fills_up_at_another_file_gets_the_same_message(name, runs, tmp_path, monkeypatch):
    from verl_pepo.checkpoints.merger import Merger

    def merge_onto_full_disk(merger, merge=Merger.merge_and_save):
        Path(merger.config.target_dir).mkdir(exist_ok=True)
        Path(merger.config.target_dir, name).symlink_to("/dev/full")
        merge(merger)

    monkeypatch.setattr(Merger, "merge_and_save", merge_onto_full_disk)
    assert "No space left on device. Make room" in refusal("export", runs("full").folder, "--out", tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_what_a_killed_export_left_is_removed_but_a_running_one_is_not_disturbed(runs, tmp_path):
    left = tmp_path / ".model.unfinished/model/model-00001-of-00002.safetensors"
    left.parent.mkdir(parents=True)
    left.touch()
    with locked(left.parents[1]):
        assert "right now" in refusal("export", runs("full").folder, "--out", tmp_path / "model")
    assert left.exists()
    run("export", runs("full").folder, "--out", tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert not (tmp_path / "model" / left.name).exists()


@pytest.mark.skipif("OLDER_TRANSFORMERS" not in os.environ, reason="OLDER_TRANSFORMERS names no installation")
def test_an_older_transformers_sees_each_export_as_the_pinned_one_does(runs, tmp_path):
    folders = [tmp_path / name for name in RUNS]
    for folder in folders:
        run("export", runs(folder.name).folder, "--out", folder)
    command = [sys.executable, seen_by_transformers.__file__, tmp_path / "seen.pt", *folders]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": os.environ["OLDER_TRANSFORMERS"]}, check=True)

    for folder, older in zip(folders, torch.load(tmp_path / "seen.pt"), strict=True):
        pinned = seen_by_transformers.seen(folder)
        if "SmolVLM" in folder.name:  # Transformers 4.57 gives the patches of any such model other positions
            del older["tensors"]["logits"], pinned["tensors"]["logits"]
        torch.testing.assert_close(older.pop("tensors"), pinned.pop("tensors"), atol=1e-4, rtol=0)
        assert older == pinned
        assert not older["misfits"]
