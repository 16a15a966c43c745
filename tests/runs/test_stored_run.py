"""Every release must open the runs of earlier ones. Never rewrite an archive in stored/; add one for a new format.

Each holds a run of four steps as a kill left it after the save of step 2, and the model that it started from.
"""

import tarfile
from pathlib import Path

import pytest
import torch

from tests.processes import isolated
from tests.runs.launcher import train
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, actor_config, build_actor
from verl_pepo.checkpoints.run_folder import FORMAT_VERSION, read_metrics
from verl_pepo.cli import main

STORED = sorted(Path(__file__).with_name("stored").glob("*.tar.xz"))
OPTIONS = "data.train_batch_size=2", "trainer.total_training_steps=4", "trainer.save_freq=2"


@pytest.fixture(params=STORED, ids=lambda archive: archive.name)
def folder(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_the_current_format_is_stored():
    assert f"format-{FORMAT_VERSION}.tar.xz" in [archive.name for archive in STORED]


def _optimizer_steps(config, checkpoint):
    worker, _ = build_actor(config)
    worker.load_checkpoint(str(checkpoint))
    return {int(state["step"]) for state in worker.actor.engine.optimizer.state.values()}


def test_it_loads_and_exports(folder):
    assert read_metrics(folder / "run")[1]["pepo/lambda"] == 0.25
    config = actor_config(folder / "model", f"{ACTOR}.optim.optimizer=AdamW")
    assert isolated(_optimizer_steps, config, folder / "run" / "global_step_2" / "actor") == {2}

    assert main(["export", str(folder / "run"), "--out", str(folder / "exported")]) == 0
    start, trained = (load(folder / name)[0].lm_head.weight for name in ("model", "exported"))
    assert not torch.equal(start, trained) and torch.allclose(start, trained, atol=0.01)


def test_it_resumes(folder):
    run = train(folder, folder / "model", *OPTIONS)
    assert sorted(file.name for file in run.folder.glob("batch_*.pt")) == ["batch_3.pt", "batch_4.pt"]
    assert run.series("pepo/lambda") == [0.25, 0.5, 0.75, 1.0]
