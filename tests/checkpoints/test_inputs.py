"""A run knows its files by their content, wherever they are and whatever their times say."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from copy import deepcopy

import pytest
from omegaconf import OmegaConf

from tests.checkpoints.test_run_folder import save
from tests.published import SMOLVLM, download
from verl_pepo import origin
from verl_pepo.checkpoints import resume, run_folder
from verl_pepo.checkpoints.inputs import model_inputs
from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.launch.config import load_config

FILES = {
    "data/train.parquet": "rows",
    "export/config.json": "{}",
    "export/model-1.safetensors": "first",
    "export/model-2.safetensors": "second",
    "export/chat_template.jinja": "template",
    "export/preprocessor_config.json": "{}",
    "export/tokenizer.json": "{}",
    "reward.py": "import json, numpy\nfrom graders.text import clean\n",
    "graders/__init__.py": "",
    "graders/text.py": "from . import units\n",
    "graders/units.py": "",
    "method.py": "pass",
    "tool.py": "pass",
}


def write(folder):
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def edit(file):
    """Changes a byte, and keeps the size and the time."""
    stat, content = file.stat(), file.read_bytes()
    file.write_bytes(content[:-1] + b" ")
    os.utime(file, ns=(stat.st_atime_ns, stat.st_mtime_ns))


@pytest.fixture(scope="module")
def base():
    return load_config(["hardware=cpu"])


@pytest.fixture
def launch(base, tmp_path, monkeypatch):
    """Launches into a run that has saved a step on the files in `cats`."""
    monkeypatch.setattr(origin, "_CLOCK_TICK_NS", 0)

    def run(folder, changes=()):
        config = deepcopy(base)
        settings = {
            "trainer.default_local_dir": str(tmp_path / "run"),
            "data.train_files": [str(folder / "data/train.parquet")],
            "actor_rollout_ref.model.path": str(folder / "export"),
            "reward.custom_reward_function.path": str(folder / "reward.py"),
            "algorithm.method": str(folder / "method.py"),
            "tools": ["zoom", str(folder / "tool.py")],
        }
        for key, value in (settings | dict(changes)).items():
            OmegaConf.update(config, key, value, force_add=True)
        with run_folder.claimed(config, resume.check_unused_or_resumable(config)):
            return run_folder.read_record(tmp_path / "run")

    run(write(tmp_path / "cats"))
    save(tmp_path / "run", 1)
    return run


@pytest.mark.parametrize("name", FILES)
def test_a_changed_file_is_refused_in_its_place_and_in_another_with_the_same_name(launch, tmp_path, name):
    edit(write(tmp_path / "dogs") / name)
    with pytest.raises(UserError, match=r"the content of \S*dogs\S* is not that of \S*cats"):
        launch(tmp_path / "dogs")
    edit(tmp_path / "cats" / name)
    with pytest.raises(UserError, match=r"the content of \S*cats\S* has changed"):
        launch(tmp_path / "cats")


def test_moved_and_renamed_files_resume(launch, tmp_path):
    folder = (tmp_path / "cats").rename(tmp_path / "félins [2]")
    (folder / "export/README.md").write_text("Notes.")
    rows = str((folder / "data/train.parquet").rename(folder / "all.parquet"))
    assert launch(folder, {"data.train_files": rows})["inputs"]["data.train_files"]["place"] == rows


def test_the_refusal_gives_the_overrides_that_go_on_after_a_correction(launch, tmp_path, caplog):
    edit(tmp_path / "cats/reward.py")
    with pytest.raises(UserError) as refusal:
        launch(tmp_path / "cats")
    overrides = shlex.split(re.search(r"by adding (.*)\.$", str(refusal.value))[1])
    launch(tmp_path / "cats", [override.split("=") for override in overrides])
    assert "reward.py has changed" in caplog.text
    assert len(launch(tmp_path / "cats")["earlier"]) == 2


def test_a_resume_reads_no_file_that_has_not_been_touched(launch, tmp_path, monkeypatch):
    read, sha256 = [], origin._read_sha256
    origin._remembered_sha256.cache_clear()
    monkeypatch.setattr(origin, "_read_sha256", lambda file: read.append(file.name) or sha256(file))
    (tmp_path / "cats/method.py").touch()
    launch(tmp_path / "cats")
    assert read == ["method.py"]


def test_a_module_of_the_users_counts_by_content(launch, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "cats")
    by_name = {"algorithm.method": "pkg://method"}
    launch(tmp_path / "cats", by_name)
    edit(tmp_path / "cats/method.py")
    with pytest.raises(UserError, match="pkg://method has changed"):
        launch(tmp_path / "cats", by_name)


def test_an_external_library_of_the_users_counts_by_content(launch, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "cats")
    shutil.rmtree(tmp_path / "run")
    libraries = {"actor_rollout_ref.model.external_lib": ["verl_pepo.workers.model_setup", "hooks"]}
    (tmp_path / "cats/hooks.py").write_text("pass")
    launch(tmp_path / "cats", libraries)
    save(tmp_path / "run", 1)
    edit(tmp_path / "cats/hooks.py")
    with pytest.raises(UserError, match="pkg://hooks has changed"):
        launch(tmp_path / "cats", libraries)


def test_a_key_may_be_replaced_and_is_not_recorded(launch, tmp_path):
    key = "reward.custom_reward_function.reward_kwargs.api_key"
    launch(tmp_path / "cats", {key: "first-key"})
    launch(tmp_path / "cats", {key: "second-key"})
    assert not re.search("first-key|second-key", (tmp_path / "run/run.json").read_text())


class TestARunOfAnEarlierRelease:
    @pytest.fixture(autouse=True)
    def without_inputs(self, launch, tmp_path):
        record = json.loads((file := tmp_path / "run/run.json").read_text())
        del record["inputs"]
        record["config"]["ray_kwargs"]["HF_TOKEN"] = "stored-in-clear"
        file.write_text(json.dumps(record))

    def test_resumes_and_is_known_by_content_from_then_on(self, launch, tmp_path, caplog):
        launch(tmp_path / "cats")
        assert "did not record the content of: actor_rollout_ref.model.path, data.train_files" in caplog.text
        assert "stored-in-clear" not in (tmp_path / "run/run.json").read_text()
        edit(tmp_path / "cats/tool.py")
        with pytest.raises(UserError, match=r"tool\.py has changed"):
            launch(tmp_path / "cats")

    def test_resumes_after_its_files_have_moved(self, launch, tmp_path):
        assert "inputs" in launch((tmp_path / "cats").rename(tmp_path / "moved"))

    def test_is_compared_with_the_files_that_are_still_there(self, launch, tmp_path):
        edit(write(tmp_path / "dogs") / "data/train.parquet")
        with pytest.raises(UserError, match=r"data\.train_files: the content of \S*dogs"):
            launch(tmp_path / "dogs")


FINGERPRINTS = """
import sys
from verl_pepo.checkpoints.inputs import model_inputs
from verl_pepo.checkpoints.model import Model
print([content.fingerprint for content in model_inputs(Model(sys.argv[1])).values()])
"""


@pytest.mark.pretrained
def test_a_hub_id_is_the_same_model_as_its_download_and_its_weights_are_not_fetched(tmp_path):
    online = os.environ | {"HF_HUB_OFFLINE": "0", "HF_HUB_CACHE": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", FINGERPRINTS, SMOLVLM], env=online, text=True)
    assert not list(tmp_path.rglob("*.safetensors"))
    for path in (download(SMOLVLM), SMOLVLM):
        assert printed == f"{[content.fingerprint for content in model_inputs(Model(str(path))).values()]}\n"
