"""The published SmolVLM checkpoints: `make test-pretrained` downloads them."""

import shlex

import pytest
import torch
from PIL import Image

from tests.evaluation.helpers import read_lines, table
from tests.evaluation.helpers import run as command
from tests.published import SMOLVLM, SMOLVLM2, download
from tests.runs import checks
from tests.runs.launcher import launch, train
from tests.tiny_models import in_tower, load

pytestmark = pytest.mark.pretrained
# With splitting, a wide image is two tiles and a view of the whole, and a tall one too.
ROWS = """image,question,answer
wide.png,What colour is the picture? Answer briefly.,red
"[""tall.png"", ""wide.png""]",Describe the first picture in a word.,blue
,What is 2 + 2?,4
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    download(SMOLVLM)
    folder = tmp_path_factory.mktemp("pretrained")
    Image.new("RGB", (280, 112), "red").save(folder / "wide.png")
    Image.new("RGB", (112, 280), "blue").save(folder / "tall.png")
    (folder / "train.csv").write_text(ROWS)
    command("prepare", "custom", "--source", folder / "train.csv", "--out", folder / "data", "--instruction", "none")
    overrides = [
        *("task=custom", "model=smolvlm_256m", "hardware=cpu", f"data.dir={folder / 'data'}"),
        *(f"trainer.default_local_dir={folder / 'run'}", "data.max_response_length=6", "actor_rollout_ref.rollout.n=2"),
        *("data.mm_processor_kwargs.do_image_splitting=true", "+data.mm_processor_kwargs.size.longest_edge=1024"),
        *("reward.custom_reward_function.path=pkg://tests.runs.rewards", "reward.custom_reward_function.name=checksum"),
    ]
    return launch(folder / "run", ["-m", "verl_pepo", "train", *overrides])


def test_the_actor_and_the_rollout_equal_a_plain_forward(run):
    assert {row["pixels"]["pixel_values"].shape[1] if row["pixels"] else 0 for row in run.batch(1)} == {0, 3, 6}
    checks.assert_first_signals_are_plain(run, SMOLVLM)
    checks.assert_trains_with_the_rollout_in_step(run)


def test_the_terminal_is_short_and_the_log_is_whole(run):
    lines = run.log.splitlines()
    assert len(lines) < 12 and "nothing to validate on" in run.log and any("step 1/1  reward" in line for line in lines)
    assert len((run.folder / "train.log").read_text().splitlines()) > 500


def test_the_export_that_it_suggests_has_a_trained_decoder_and_the_original_tower(run):
    (suggested,) = (line for line in run.log.splitlines() if "verl-pepo export" in line)
    command(*shlex.split(suggested)[1:])
    trained = load(run.folder / "export")[0].state_dict()
    for name, original in load(SMOLVLM)[0].state_dict().items():
        assert torch.equal(trained[name], original) == in_tower(name), name

    data, out = run.folder.parent / "data/train.parquet", run.folder.parent / "eval"
    printed = command(
        "eval", run.folder / "export", "--benchmark", "custom", "--data", data, "--limit", 1, "--out", out
    )
    (response,) = read_lines(out / "custom-test.jsonl")
    assert table(printed)["custom-test"][2] == "100.00" and not response["truncated"]


@pytest.mark.slow
def test_smolvlm2_trains(tmp_path):
    run = train(tmp_path, download(SMOLVLM2), "model=smolvlm2_256m", "trainer.total_training_steps=1")
    checks.assert_first_signals_are_plain(run, SMOLVLM2)
    checks.assert_trains_with_the_rollout_in_step(run)
