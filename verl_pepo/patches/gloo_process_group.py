"""veRL asks for the backend "cpu:gloo,<device>:<backend>". On the CPU that names one device twice: torch refuses."""

from functools import partial
from typing import Any


def apply(verl_distributed: Any) -> None:
    original = verl_distributed.initialize_global_process_group_ray
    verl_distributed.initialize_global_process_group_ray = partial(original, backend="gloo")
