"""A response's next-token distributions in each view, from a plain Hugging Face forward pass."""

from functools import cache

import torch

from tests import plain
from tests.tiny_models import load
from tests.workers.actor_step import OTHER
from verl_pepo.methods import Hidden, Removed
from verl_pepo.models import load_processor
from verl_pepo.workers.views import Viewer

_ours, _theirs = cache(load_processor), cache(lambda folder: load(folder)[1])


def pixels_in(view, row, folder):
    """test_views.py checks the changed images themselves."""
    viewer = Viewer(view, _ours(str(folder)), {}, "0 1", 1, 1)
    return viewer.inputs(row.pixels, row.messages, row.response_ids, OTHER if view.needs_other else None)


def distributions(model, folder, row, view=None):
    """[T, V] log-probs."""
    ids = row.prompt_ids + row.response_ids
    if view is None or not row.images:
        logits = plain.outputs(model, ids, row.pixels).logits
    elif view == Removed():
        turn = {"role": "user", "content": [{"type": "text", "text": row.question}]}
        text = _theirs(folder).apply_chat_template([turn], add_generation_prompt=True)
        logits = plain.outputs(
            model, [*_theirs(folder).tokenizer(text, add_special_tokens=False).input_ids, *row.response_ids], {}
        ).logits
    elif view == Hidden():
        is_qwen, tokens = "image_grid_thw" in row.pixels, torch.tensor([ids])
        positions = plain.qwen_positions(model.config, ids, row.pixels) if is_qwen else torch.arange(len(ids))[None]
        visible = (tokens != model.config.image_token_id).long()
        logits = model(input_ids=tokens, **row.pixels, attention_mask=visible, position_ids=positions).logits
    else:
        logits = plain.outputs(model, ids, pixels_in(view, row, folder)).logits
    return logits[0, -len(row.response_ids) - 1 : -1].log_softmax(-1)


def log_probs(model, folder, row, view=None):
    return distributions(model, folder, row, view)[range(len(row.response_ids)), row.response_ids]
