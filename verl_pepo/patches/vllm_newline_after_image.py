"""vLLM cannot find a Gemma 3 image that a line break follows, and refuses the prompt.

An image ends with two line breaks, which form one token with a third. vLLM takes that token for one break and then two,
as is right before an image. For its search, we show it the image's two alone.
"""

from collections.abc import Callable
from typing import Any

from wrapt import wrap_function_wrapper


def apply(gemma3_mm: Any) -> None:
    wrap_function_wrapper(gemma3_mm, "Gemma3MultiModalProcessor._find_mm_placeholders", _without_third_break)


def _without_third_break(find: Callable, processor: Any, args: tuple, kwargs: dict) -> Any:
    token_ids, *rest = args
    tokenizer = processor.info.get_tokenizer()
    end, two, three = tokenizer.convert_tokens_to_ids([tokenizer.eoi_token, "\n\n", "\n\n\n"])
    pairs = zip([None, *token_ids], token_ids, strict=False)
    return find([two if pair == (end, three) else pair[1] for pair in pairs], *rest, **kwargs)
