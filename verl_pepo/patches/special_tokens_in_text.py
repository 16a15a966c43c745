"""veRL renders a prompt as text and then tokenizes it, so a question that spells out `<|im_end|>` ends its turn there.

One that spells out a placeholder has more of them than images, and crashes the processor or the model.
"""

from collections.abc import Callable
from typing import Any


def apply(verl_module: Any, escape: Callable[[Any], Any]) -> None:
    """`escape` gives a processor that keeps such spellings as text."""
    original = verl_module.hf_processor

    def hf_processor(*args: Any, **kwargs: Any) -> Any:
        processor = original(*args, **kwargs)
        return processor and escape(processor)

    verl_module.hf_processor = hf_processor
