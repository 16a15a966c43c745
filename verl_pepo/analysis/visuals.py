"""The images and frames of a prompt and its response: where each stands, and the sequence without them."""

from collections.abc import Sequence
from itertools import count, groupby

import numpy as np

from verl_pepo.analysis.measured import IMAGE, TOOL, VIDEO, Visual
from verl_pepo.models.placeholders import collapse_placeholders, shown_in
from verl_pepo.models.prompts import without_media
from verl_pepo.models.special_tokens import decode_escaped
from verl_pepo.sampling import Rendered, Sampled
from verl_pepo.sampling.prompts import Prompter


def written_in(response: Sampled) -> np.ndarray:
    return np.array(response.written or [True] * len(response.token_ids), bool)


def locate(prompter: Prompter, prompt: Rendered, prompt_ids: list[int], response: Sampled) -> list[Visual]:
    images, options = [*prompt.images, *response.images], prompter.options_for(prompt)
    if not (images or prompt.videos):
        return []
    numbers, visuals = {IMAGE: count(), TOOL: count()}, []
    for each in shown_in(prompter.processor, prompt_ids + response.token_ids, images, prompt.videos, options):
        start, stop = each.positions[0] - len(prompt_ids), each.positions[-1] + 1 - len(prompt_ids)
        if each.video is None:
            source = IMAGE if start < 0 else TOOL
            visuals.append(Visual(source, next(numbers[source]), 0, 1, start, stop))
        else:
            visuals.append(Visual(VIDEO, each.video, each.frames[0], len(each.frames), start, stop))
    return visuals


def blind_response(prompter: Prompter, response: Sampled, visuals: Sequence[Visual]) -> Sampled:
    """Rewrites the response as if the tools had returned only text. The model's own tokens stay as they are."""
    if not response.images:
        return response
    processor, placeholder = prompter.processor, _template_placeholder(prompter)
    starts = [visual.start for visual in visuals if visual.source == TOOL]
    by_model = written_in(response).tolist()
    token_ids, written = [], []
    for is_written, run in groupby(range(len(by_model)), lambda position: by_model[position]):
        places = list(run)
        turn = [response.token_ids[position] for position in places]
        if images := [image for image, start in zip(response.images, starts, strict=True) if start in places]:
            text = decode_escaped(processor.tokenizer, collapse_placeholders(processor, turn, images))
            text = text.replace(placeholder, "").replace(prompter.family.picture_mark(processor), "")
            turn = processor.tokenizer(text, add_special_tokens=False).input_ids
        token_ids += turn
        written += [is_written] * len(turn)
    return Sampled(token_ids, response.truncated, written)


def _template_placeholder(prompter: Prompter) -> str:
    """Returns all that the chat template writes for an image, such as the tokens around Qwen's placeholder."""
    turns = [
        {"role": "user", "content": [{"type": "text", "text": "A"}, {"type": "image"}, {"type": "text", "text": "B"}]}
    ]
    seeing, blind = (
        prompter.processor.apply_chat_template(messages, **prompter.template_kwargs)
        for messages in (turns, without_media(turns))
    )
    start = next((index for index, char in enumerate(blind) if char != seeing[index]), len(blind))
    return seeing[start : start + len(seeing) - len(blind)]
