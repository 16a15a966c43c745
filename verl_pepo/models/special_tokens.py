"""Keeps a special token that a message spells out as plain text, so that it opens no turn and stands for no image.

A prompt is rendered as one text, in which the tokenizer cannot tell the template's tokens from a question's. So the
messages get a break inside each such spelling. The tokenizer reads the two sides of a break apart, and drops the break.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import Any

_BREAK = "\ufdd0\ufdef"  # Unicode reserves these for a program's internal use
# Our own prompts write these tags, and a model that has tokens for them expects those.
_MARKUP = re.compile("</?(think|answer|tools|tool_call|tool_response)>")


def escape_in_messages(processor: Any) -> Any:
    """Changes the processor in place, and none of the files that it saves."""
    if not hasattr(tokenizer := processor.tokenizer, "reserved_spellings"):
        tokenizer.reserved_spellings = _reserved_spellings(processor)
        tokenizer._encode_plus = partial(_encode_pieces, tokenizer)
        processor.apply_chat_template = partial(_render_escaped, processor.apply_chat_template, tokenizer)
    return processor


def escape(tokenizer: Any, pieces: Sequence[str], keep_whole: bool = False) -> list[str]:
    """The pieces of a text, with a break in each special token that they spell, alone or together.

    With `keep_whole`, a piece that is exactly a special token stays one.
    """
    escaped, starts = list(pieces), [0, *accumulate(map(len, pieces))]
    for match in reversed(list(tokenizer.reserved_spellings.finditer("".join(pieces)))):
        index = bisect_right(starts, match.start()) - 1
        if not (keep_whole and pieces[index] == match[1]):
            cut = match.start() - starts[index] + 1
            escaped[index] = escaped[index][:cut] + _BREAK + escaped[index][cut:]
    return escaped


def decode_escaped(tokenizer: Any, token_ids: Sequence[int]) -> str:
    """A text that can be encoded again without its plain text turning into special tokens."""
    added = tokenizer.added_tokens_decoder
    runs = ((is_added, tokenizer.decode(list(run))) for is_added, run in groupby(token_ids, added.__contains__))
    return "".join(text if is_added else escape(tokenizer, [text])[0] for is_added, text in runs)


def _reserved_spellings(processor: Any) -> re.Pattern[str]:
    """Matches where each begins. Some checkpoints do not mark the tokens of their turns or images as special."""
    template = str(processor.chat_template or processor.tokenizer.chat_template)
    placeholders = [getattr(processor, name, None) for name in ("image_token", "video_token")]
    tokens = {
        token.content
        for token in processor.tokenizer.added_tokens_decoder.values()
        if token.special or token.content in placeholders or (token.content[0] == "<" and token.content in template)
    }
    longest_first = sorted((token for token in tokens if not _MARKUP.fullmatch(token)), key=len, reverse=True)
    return re.compile(f"(?=({'|'.join(map(re.escape, longest_first))}))")


def _render_escaped(render: Callable[..., Any], tokenizer: Any, conversation: Any, *args: Any, **kwargs: Any) -> Any:
    return render(_escaped_turns(tokenizer, conversation), *args, **kwargs)


def _escaped_turns(tokenizer: Any, turns: Any) -> Any:
    """Takes a turn, a conversation or a batch of them."""
    if not isinstance(turns, dict):
        return [_escaped_turns(tokenizer, each) for each in turns]
    if isinstance(content := turns.get("content"), str):
        return turns | {"content": escape(tokenizer, [content])[0]}
    if content is None:
        return turns
    # Together, since some templates move the images from between the texts.
    texts = iter(escape(tokenizer, [part["text"] for part in content if part.get("text")]))
    return turns | {"content": [part | {"text": next(texts)} if part.get("text") else part for part in content]}


def _encode_pieces(tokenizer: Any, text: Any, *args: Any, **kwargs: Any) -> Any:
    """Takes the place of the method through which a tokenizer encodes any text or batch of texts."""
    if isinstance(text, str):
        if _BREAK in text:
            text, kwargs["is_split_into_words"] = text.split(_BREAK), True
    elif any(_BREAK in each for each in text):
        text, kwargs["is_split_into_words"] = [each.split(_BREAK) for each in text], True
    return type(tokenizer)._encode_plus(tokenizer, text, *args, **kwargs)
