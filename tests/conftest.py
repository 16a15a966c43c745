import os
from functools import cache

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


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """tiny(family) is the folder of that family's random checkpoint."""
    from tests.tiny_models import save_tiny

    return cache(lambda family="qwen2_5_vl": save_tiny(family, tmp_path_factory.mktemp(family)))
