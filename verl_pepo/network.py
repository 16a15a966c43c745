"""What the commands share about other machines: the hub, a Ray cluster, and libraries that report their use."""

import os
import re

from verl_pepo.errors import UserError

# The libraries read these when they are imported.
NO_TELEMETRY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "VLLM_NO_USAGE_STATS": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_UPDATE_DOWNLOAD_COUNTS": "0",
}


def could_be_hub_id(name: str) -> bool:
    """A hub id is `owner/name`. If `owner` exists here, the name is a path, even a mistyped one."""
    parts = re.fullmatch(r"(\w[\w.-]*)/[\w.-]+", name, re.ASCII)
    return parts is not None and not os.path.exists(parts[1])


def unreachable_cluster(error: ConnectionError) -> UserError:
    return UserError(f"Cannot reach the Ray cluster: {error} Correct RAY_ADDRESS, or unset it.")
