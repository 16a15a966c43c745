"""The patches with which a run reads its rows and turns them into prompts. They follow those of `model_setup`."""

from functools import partial

from wrapt import register_post_import_hook

from verl_pepo.models.special_tokens import escape_in_messages
from verl_pepo.patches import cached_rows, special_tokens_in_text

register_post_import_hook(cached_rows.apply, "verl.utils.dataset.rl_dataset")
register_post_import_hook(partial(special_tokens_in_text.apply, escape=escape_in_messages), "verl.workers.config.model")
