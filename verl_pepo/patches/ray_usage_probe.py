"""Ray asks the cloud metadata addresses which cloud it is on, even with usage statistics switched off.

The request comes from Ray's API server, whose only job without the dashboard is usage reporting. We leave it out.
"""

from functools import cache
from typing import Any

from ray._private.node import Node

from verl_pepo.patches import recorded


@cache
@recorded
def apply() -> None:
    original = Node.start_api_server

    def start_api_server(node: Node, *, include_dashboard: bool | None, **kwargs: Any) -> None:
        if include_dashboard is not False:
            original(node, include_dashboard=include_dashboard, **kwargs)

    Node.start_api_server = start_api_server
