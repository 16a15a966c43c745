"""The command with the real `prepare` and `eval`, in this process. test_runs.py adds training."""

import json
import os
import shutil
import signal
from functools import cache
from pathlib import Path

import pytest
from PIL import Image

from verl_pepo import cli
from verl_pepo.errors import UserError
from verl_pepo.evaluation.options import EvalOptions
from verl_pepo.launch import config as launch_config
from verl_pepo.reproduce import steps
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.results import results
from verl_pepo.reproduce.runs import runs_of

BASE, GRPO = "out/puzzlevqa-qwen2_5_vl_3b-base", "out/puzzlevqa-qwen2_5_vl_3b-grpo"
take, composed = steps.run_command, cache(launch_config.load_config)


def write_puzzles(folder, count):
    (folder / "data").mkdir(parents=True)
    rows = [{"image": f"{n}.png", "question": "Which?", "options": [1, 2], "answer": 1} for n in range(count)]
    (folder / "data/all.json").write_text("".join(json.dumps(row) + "\n" for row in rows))
    for n, row in enumerate(rows):
        Image.new("RGB", (56, 56), (n, 0, 0)).save(folder / "data" / row["image"])


@pytest.fixture(autouse=True)
def taken(tmp_path, monkeypatch):
    """The steps that were started. Training fails, as it would need Ray."""
    commands = []

    def here(command):
        commands.append(command[0])
        if command[0] == "train" or cli.main(command):
            raise UserError("It failed.")

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(steps, "run_command", here)
    for module in ("reproduce.runs", "launch.resolve"):  # composing takes most of a second
        monkeypatch.setattr(f"verl_pepo.{module}.load_config", lambda overrides: composed(tuple(overrides)))
    return commands


@pytest.fixture
def run(capsys):
    def call(*arguments, code=0):
        assert cli.main(["reproduce", *arguments]) == code, capsys.readouterr().err
        out, err = capsys.readouterr()
        return out + err

    return call


@pytest.fixture
def puzzles(run, tiny):
    write_puzzles(Path("puzzles"), 8)

    def call(*more, evaluation="--max-tokens 2", **kwargs):
        sources = "--source=puzzlevqa=puzzles", "--source=algopuzzlevqa=puzzles"
        overrides = "hardware=cpu", f"actor_rollout_ref.model.path={tiny()}"
        return run("puzzle", "--out=out", *sources, *overrides, f"--eval-args={evaluation}", *more, **kwargs)

    return call


def test_a_row_is_made_once_and_other_settings_are_refused(puzzles, taken, tiny):
    trial = puzzles("--row=base", evaluation="--max-tokens 2 --limit 1")
    assert taken == ["prepare", "prepare", "eval"] and "`--max-tokens 2 --limit 1`" in trial
    text = puzzles("--row=base")
    assert taken[3:] == ["eval"] and Path(BASE, "eval/algopuzzlevqa-test.jsonl").read_text().count("\n") == 8
    assert f"The model is {tiny()}" in text and "puzzlevqa has 2 test rows in place of 500" in text

    record = json.loads((file := Path(BASE, "eval/eval.json")).read_text())
    for entry, accuracy in zip(record["benchmarks"].values(), (50, 12.5), strict=True):
        entry["result"]["accuracy"] = accuracy
    file.write_text(json.dumps(record))
    again = puzzles("--row=base", "trainer.n_gpus_per_node=2")
    assert "| base | 50.00 (31.80) | 12.50 (21.72) | 31.25 (26.76) |" in again

    assert "--max-tokens was 2, now not set" in puzzles("--row=base", evaluation="", code=2)
    assert "other settings" in puzzles("--row=base", "+data.mm_processor_kwargs.max_pixels=4000", code=2)
    Path("out/data/puzzlevqa/train.parquet").replace("out/data/puzzlevqa/test.parquet")
    assert "test.parquet has changed" in puzzles("--row=base", code=2)
    Path("out/data/puzzlevqa/reproduce.json").unlink()
    assert "did not come from" in puzzles("--row=base", code=2)
    assert len(taken) == 4


def test_a_finished_row_is_not_reported_for_a_model_that_has_changed(puzzles, taken, tiny):
    def with_model(folder, **kwargs):
        return puzzles("--row=base", f"actor_rollout_ref.model.path={folder}", **kwargs)

    with_model(shutil.copytree(tiny(), "model"))
    with_model(Path("model").rename("moved"))
    assert taken == ["prepare", "prepare", "eval"]
    Path("moved/chat_template.jinja").write_text("another")
    assert "(chat template): the content of moved is not that of model" in with_model("moved", code=2)
    assert len(taken) == 3


def test_the_users_options_for_eval_take_the_place_of_the_tables():
    def command(*words, **options):
        request = TableRequest("virl39k", Path("out"), ["grpo"], (), {}, words, EvalOptions(**options))
        return " ".join(next(iter(runs_of(request).values())).eval_command())

    assert command().endswith("eval --rule published --max-tokens 2048")
    assert command("--rule=default", "--max-tok", "9", max_tokens=9).endswith("eval --rule=default --max-tok 9")


def test_a_failed_row_does_not_stop_the_next(puzzles, taken):
    text = puzzles("--row=grpo", "--row=dapo", code=2)
    assert taken == ["prepare", "prepare", "train", "train"]
    assert "| - (43.20) |" in text and f"error: Not finished: {Path(GRPO).name}, " in text

    Path("out/data/puzzlevqa/test.parquet").unlink()
    assert "out/data/puzzlevqa lacks test" in puzzles("--row=grpo", code=2) and len(taken) == 4


def test_a_run_is_bound_to_its_settings_once_it_has_trained():
    def grpo(*overrides):
        return next(iter(runs_of(TableRequest("puzzle", Path("out"), ["grpo"], overrides)).values()))

    grpo("seed=1").record(trained=False)
    grpo("seed=2").check_folder()
    Path(GRPO, "train").mkdir()
    Path(GRPO, "train/latest_checkpointed_iteration.txt").write_text("1")
    with pytest.raises(UserError, match="seed was 1, now 2"):
        grpo("seed=2").check_folder()
    smaller = grpo("actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=1", "seed=1", "trainer.save_freq=5")
    smaller.check_folder()
    assert smaller.needs_training
    smaller.record(trained=True)
    assert not smaller.needs_training
    shutil.rmtree(Path(GRPO, "train"))
    assert smaller.needs_training

    Path(GRPO, "reproduce.json").write_text("{")
    with pytest.raises(UserError, match="is damaged"):
        _ = smaller.needs_training


def test_a_run_with_a_record_of_version_1_goes_on(tiny):
    def grpo(*more):
        overrides = "actor_rollout_ref.model.path=model", "actor_rollout_ref.rollout.name=transformers", *more
        request = TableRequest("puzzle", Path("out"), ["grpo"], overrides, {}, (), EvalOptions(max_tokens=8))
        return next(iter(runs_of(request).values()))

    shutil.copytree(tiny(), "model")
    record = {
        "format_version": 1,
        "training": {override.partition("=")[0]: override for override in grpo("seed=1").request.overrides},
        "sampling": {"--max-tokens": 8},
        "data": {"train": "30aaabbaa41595a1"},
        "trained": False,
    }
    rows = Path("out/data/puzzlevqa/train.parquet")
    for file, text in {
        rows: "rows",
        Path(GRPO, "train/latest_checkpointed_iteration.txt"): "1",
        Path(GRPO, "reproduce.json"): json.dumps(record),
    }.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    grpo("seed=1").check_folder()
    with pytest.raises(UserError, match=r"\(seed was 1, now 2\)"):
        grpo("seed=2").check_folder()
    rows.write_text("other rows")
    with pytest.raises(UserError, match=r"train\.parquet is not that of"):
        grpo("seed=1").check_folder()


def test_a_dry_run_is_a_script_and_writes_nothing(run, taken):
    text = run("aircraft", "--row=pepo_grpo", "--dry-run", "--out=out")
    commands = [line.split()[1] for line in text.splitlines() if not line.startswith("#")]
    assert commands == ["prepare"] * 3 + ["train", "eval"] * 3
    assert "verl-pepo prepare fgvc_aircraft --source DIR --shots 2 --out out/data/fgvc_aircraft_2\n" in text
    assert "add --source fgvc_aircraft=DIR" in text and "an estimated 161.0 GB" in text
    assert "not the paper's experiment" not in text and not taken and not os.listdir()


def test_only_the_rows_that_take_an_option_get_it():
    request = TableRequest("puzzle", Path("out"), overrides=["preset=released", "model=gemma3_4b", "trainer.nnodes=2"])
    runs = runs_of(request)
    rows = [row for (_, row, _), run in runs.items() if "preset=released" in run.overrides]
    assert rows == ["pepo_grpo", "pepo_dapo"]
    text = results(request, runs, [])
    assert "The model is gemma3_4b, which" in text and "overridden by `preset=released`" in text


def test_of_vllms_options_only_those_that_change_a_response_count():
    options = EvalOptions(vllm_kwargs={"tensor_parallel_size": 2, "quantization": "fp8"})
    assert TableRequest("puzzle", Path("out"), eval_options=options).sampling == {
        "--vllm-kwargs": {"quantization": "fp8"}
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["aircraft", "--row=pepo_grpo", "--out=out"], "Download Oxford VGG's fgvc-aircraft-2013b"),
        (["puzzle", "--row=sft"], "Choose from: base, high_entropy"),
        (["puzzle", "grpo"], "name a row with --row"),
        (["puzzle", "algorithm=grpo"], "sets algorithm itself"),
        (["puzzle", "--row=grpo", "algorithm.pepo.alpha=1"], "no effect on the rows grpo"),
        (["alpha", "--row=alpha_0.05", "algorithm.pepo.alpha=1"], "The table sets algorithm.pepo.alpha"),
        (["puzzle", "model=nothing"], "model=nothing does not exist"),
        (["puzzle", "--source=lisa=x"], "do not use 'lisa'"),
        (["puzzle", "--source=x"], "Write DATASET=PATH"),
        (["puzzle", "--eval-args=--out x"], "sets --out for each evaluation"),
        (["puzzle", "--eval-args=--nothing"], "does not take --nothing"),
        (["puzzle", "--eval-args=--limit '1"], "Check its quotes"),
        (["puzzle", "--submit=http://127.0.0.1:1"], "must be an absolute path"),
        (["puzzle", "--submit=auto"], "Give the cluster's dashboard"),
    ],
)
def test_a_mistake_is_named_before_any_step(run, taken, arguments, message):
    assert message in run(*arguments, code=2) and not taken and not os.listdir()


def test_a_machine_without_a_gpu_is_refused_before_any_download(run, taken, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "this machine has 0" in run("grounding", "--row=base", code=2) and not taken


def test_a_signal_reaches_the_step_and_waits_for_it():
    step = (
        "import os, signal, time; signal.pthread_sigmask(signal.SIG_BLOCK, [15]); os.kill(os.getppid(), 15);"
        "assert signal.sigtimedwait([15], 60); time.sleep(0.2); open('saved', 'w')"
    )
    with pytest.raises(SystemExit) as stop:
        take(["train"], ["-c", step])
    assert stop.value.code == 128 + signal.SIGTERM and Path("saved").exists()
    with pytest.raises(UserError, match="exit code 3"):
        take(["train"], ["-c", "exit(3)"])
