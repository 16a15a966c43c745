import os
from functools import cache
from pathlib import Path

import pytest

# Before anything imports veRL, which chooses its platform once.
os.environ.setdefault("VERL_PLATFORM", "cpu")
os.environ.update(
    GLOO_SOCKET_IFNAME="lo",
    HF_HUB_OFFLINE="1",
    OMP_NUM_THREADS="1",
    RAY_USAGE_STATS_ENABLED="0",
    VLLM_NO_USAGE_STATS="1",
)

# The tests that start Ray. They all go to one of xdist's processes, so that they run one at a time.
THROUGH_RAY = ("runs/", "reproduce/test_runs.py", "megatron_engine/test_runs.py")
# What `make test` leaves to `make test-all`, beside every run through Ray but ONE_RUN.
ONE_RUN = "runs/test_pepo_run.py"
LONG = (
    "checkpoints/test_export.py",
    "launch/test_custom_task.py",
    "launch/test_gpus.py",
    "launch/test_memory.py",
    "launch/test_recipes.py",
    "methods/test_signals.py",
    "patches/test_training_faults.py",
    "test_stages.py",
    "workers/test_bfloat16.py",
    "workers/test_lora.py",
    "workers/test_savings.py",
    "workers/test_shared_prompts.py",
    "workers/test_videos_and_turns.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.path.relative_to(Path(__file__).parent).as_posix()
        item.add_marker(pytest.mark.xdist_group("ray" if file.startswith(THROUGH_RAY) else file))
        if file.startswith((*THROUGH_RAY, *LONG)) and file != ONE_RUN:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """tiny(family) is the folder of that family's random checkpoint."""
    from tests.tiny_models import save_tiny

    return cache(lambda family="qwen2_5_vl": save_tiny(family, tmp_path_factory.mktemp(family)))
