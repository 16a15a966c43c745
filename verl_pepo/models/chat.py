"""A checkpoint's own chat template and special tokens: how a prompt is written, and how a response ends."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from verl_pepo.errors import UserError

_PROBE = "Which?"


def check_can_prompt(processor: Any, template_kwargs: Mapping[str, Any], path: str) -> None:
    """Without its files, Transformers may build a tokenizer of the special tokens alone, which drops all other text."""
    tokenizer, remedy = processor.tokenizer, "into it from the model that it was made from"
    if _PROBE not in tokenizer.decode(tokenizer(_PROBE).input_ids):
        raise UserError(f"The tokenizer of {path} has no vocabulary. Copy tokenizer.json {remedy}.")
    if not (processor.chat_template or template_kwargs.get("chat_template")):
        raise UserError(f"{path} has no chat template. Copy chat_template.jinja or chat_template.json {remedy}.")


def fit_template(processor: Any) -> Any:
    """Guards against two silent faults of rendering a prompt as text and then processing it, as veRL does.

    Some templates read only lists of parts, and drop a turn that is plain text. Some start with the token that the
    tokenizer adds again. The template that is saved with a checkpoint stays as it was.
    """
    tokenizer, render = processor.tokenizer, processor.apply_chat_template
    if not (processor.chat_template or tokenizer.chat_template):
        return processor
    processor.chat_template = processor.chat_template or tokenizer.chat_template
    text = render([{"role": "user", "content": _PROBE}])
    needs_parts = _PROBE not in text
    start = tokenizer.bos_token if tokenizer("").input_ids[:1] == [tokenizer.bos_token_id] else ""
    if needs_parts or start:
        processor.apply_chat_template = partial(_rendered, render, needs_parts, start)
    return processor


def end_tokens(tokenizer: Any, generation_config: Any) -> set[int]:
    """The tokens at which sampling stops."""
    listed = generation_config and generation_config.eos_token_id
    return {tokenizer.eos_token_id, *(listed if isinstance(listed, list) else [listed])} - {None}


def turn_end(processor: Any) -> int:
    """The token with which the template closes a response. It need not be the tokenizer's end token."""
    turns = [{"role": role, "content": [{"type": "text", "text": _PROBE}]} for role in ("user", "assistant")]
    tokenizer, after = processor.tokenizer, processor.apply_chat_template(turns).rpartition(_PROBE)[2]
    added = tokenizer.added_tokens_decoder
    tokens = tokenizer(after, add_special_tokens=False).input_ids
    return next((token for token in tokens if token in added and added[token].special), tokenizer.eos_token_id)


def response_tokens(processor: Any, text: str) -> list[int]:
    """`text` as the model would sample it: after what the template puts before a response, and with the turn's end."""
    turns = [{"role": role, "content": [{"type": "text", "text": _PROBE}]} for role in ("user", "assistant")]
    prompt = processor.apply_chat_template(turns[:1], add_generation_prompt=True)
    before = processor.apply_chat_template(turns).rpartition(_PROBE)[0]
    lead = before.removeprefix(prompt) if before.startswith(prompt) else ""
    tokens = processor.tokenizer(lead + text, add_special_tokens=False, split_special_tokens=True).input_ids
    return [*tokens, turn_end(processor)]


def banned_tokens(processor: Any, hf_config: Any) -> list[int]:
    """A placeholder has no image behind it, and the logits past the tokenizer's last token have no text."""
    size, added = hf_config.get_text_config().vocab_size, processor.tokenizer.get_added_vocab()
    placeholders = (added.get(getattr(processor, name, None)) for name in ("image_token", "video_token"))
    # InternVL3's tokenizer has a video placeholder for which the model has no logit.
    tokens = [token for token in placeholders if token is not None and token < size]
    return [*tokens, *range(len(processor.tokenizer), size)]


def _rendered(render: Any, needs_parts: bool, start: str, messages: list[dict], *args: Any, **kwargs: Any) -> Any:
    text = render(list(map(_in_parts, messages)) if needs_parts else messages, *args, **kwargs)
    return text.removeprefix(start) if isinstance(text, str) else text


def _in_parts(turn: dict) -> dict:
    content = turn["content"]
    return turn | {"content": [{"type": "text", "text": content}]} if isinstance(content, str) else turn
