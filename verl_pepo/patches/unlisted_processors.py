"""veRL's `hf_processor` knows a list of processor classes, and answers None for any other, such as SmolVLM's."""

import warnings
from collections.abc import Callable
from typing import Any

from verl_pepo.patches import recorded


@recorded
def apply(verl_module: Any, load: Callable[..., Any]) -> None:
    """`load` is asked for the processors that veRL does not know."""
    original = verl_module.hf_processor

    def hf_processor(path: str, **kwargs: Any) -> Any:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            processor = original(path, **kwargs)
        if any("Unsupported processor type" in str(warning.message) for warning in caught):
            return load(path, **kwargs)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        return processor

    verl_module.hf_processor = hf_processor
