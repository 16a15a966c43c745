"""Measures every prompt before training. veRL would meet an over-long one hours in, or drop it without a word."""

import logging
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cache, partial
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.config.checks.model import verl_model_config
from verl_pepo.config.given import given_response
from verl_pepo.errors import UserError
from verl_pepo.methods.loading import chosen
from verl_pepo.methods.running import Checked
from verl_pepo.models import family_of
from verl_pepo.models.chat import response_tokens
from verl_pepo.models.prompts import check_processor_options, prompt_length, video_parts
from verl_pepo.settings import Changes
from verl_pepo.workers.views import NO_VIDEOS

logger = logging.getLogger(__name__)


def check_prompts(config: DictConfig, may_raise_limit: bool = False) -> Changes:
    """Returns the higher limits that the prompts need, if `may_raise_limit`."""
    from verl.trainer.ppo.utils import create_rl_dataset

    model = verl_model_config(config)
    check_processor_options(model.processor, config.data.mm_processor_kwargs)
    data = deepcopy(config.data)
    data.filter_overlong_prompts = False
    changes: Changes = {}
    family = family_of(model.hf_config)

    with_video = [0]  # the lengths of the prompts that have one
    check_takes_videos = cache(partial(_check_takes_videos, config))

    def measure(messages: list[dict], trained: bool) -> int:
        length = prompt_length(family, model.processor, messages, data)
        if video_parts(messages):
            check_takes_videos(trained)
            with_video.append(length)
        return length

    for split in ("train", "val"):
        key = f"data.{split}_files"
        files, most = data[f"{split}_files"], data[f"{split}_max_samples"]
        limit = changes.get("data.max_prompt_length", config.data.max_prompt_length)
        try:
            rows = create_rl_dataset(files, data, model.tokenizer, model.processor, split == "train", most)
        except UserError:
            raise
        except Exception as error:  # datasets and pyarrow raise many kinds
            raise UserError(
                f"Cannot read {key}: {error.__cause__ or error}. Write it with `verl-pepo prepare`."
            ) from None
        lengths = _lengths(rows, partial(measure, trained=split == "train"), key)
        over = [(length, name) for name, length in lengths if length > limit]
        if split == "train" and not (checked := chosen(config.algorithm)).samples:
            _check_given_responses(config, checked, rows, model.processor)
        if over:
            length, name = max(over)
            finding = (
                f"{len(over)} of {len(rows)} prompts in {key} are over data.max_prompt_length={limit}; the longest, "
                f"row {name}, has {length} tokens."
            )
            if may_raise_limit and (raised := _limits_for(config, length, model.hf_config)):
                logger.warning("%s The limit is raised to that; data.mm_processor_kwargs can shrink images.", finding)
                over, changes = [], raised
            elif not config.data.filter_overlong_prompts or len(over) == len(rows):
                videos = " Videos shrink with --video-max-frames and --video-max-pixels of `prepare`."
                raise UserError(
                    f"{finding} Raise the limit, shrink the images with data.mm_processor_kwargs, or leave those "
                    f"rows out with data.filter_overlong_prompts=True.{videos if any(with_video) else ''}"
                )
            else:
                logger.warning("%s They are left out.", finding)
        needed = data.train_batch_size if split == "train" else 1
        if len(rows) - len(over) < needed:
            raise UserError(
                f"{key} has {len(rows) - len(over)} usable rows, and a batch needs {needed}. Add rows, or lower "
                "data.train_batch_size, and trainer.n_gpus_per_node if the batch then does not divide."
            )
    rollout = config.actor_rollout_ref.rollout
    longest = min(max(with_video), changes.get("data.max_prompt_length", config.data.max_prompt_length))
    if rollout.name == "vllm" and longest > rollout.max_num_batched_tokens:
        logger.warning("vLLM encodes a video in one batch, so max_num_batched_tokens is raised to %d.", longest)
        changes = {**changes, "actor_rollout_ref.rollout.max_num_batched_tokens": longest}
    return changes


def _check_takes_videos(config: DictConfig, trained: bool) -> None:
    """Checks that the method and the engines take videos. The family is checked with the prompt's length."""
    workers = config.actor_rollout_ref
    checked = chosen(config.algorithm)
    if trained and checked.changes_images(workers.rollout.n):
        raise UserError(f"{checked.source} changes the images. {NO_VIDEOS}")
    if trained and workers.actor.strategy == "megatron":
        raise UserError("Megatron takes no videos here. Use hardware=gpu, or leave out the rows with a video.")
    limit = OmegaConf.select(workers.rollout, "engine_kwargs.vllm.limit_mm_per_prompt.video")
    if workers.rollout.name == "vllm" and limit == 0:
        raise UserError(
            "vLLM is set to take no videos, which saves memory. Add "
            "'~actor_rollout_ref.rollout.engine_kwargs.vllm.limit_mm_per_prompt.video'."
        )


def _limits_for(config: DictConfig, length: int, hf_config: Any) -> Changes:
    """Returns the limits for a prompt of this length, or none if the model cannot hold it with its response."""
    rollout, total = "actor_rollout_ref.rollout", length + config.data.max_response_length
    if total > hf_config.get_text_config().max_position_embeddings:
        return {}
    return {"data.max_prompt_length": length, f"{rollout}.prompt_length": length, f"{rollout}.max_model_len": total}


def _check_given_responses(config: DictConfig, checked: Checked, rows: Any, processor: Any) -> None:
    limit = config.data.max_response_length
    for index in range(len(rows)):
        row = rows[index]
        text = given_response(config, checked, row)
        if (length := len(response_tokens(processor, text))) > limit:
            raise UserError(
                f"The response to row {row['extra_info'].get('id') or index} of data.train_files has {length} tokens, "
                f"and data.max_response_length is {limit}. Raise it."
            )


def _lengths(rows: Any, measure: Callable[[list[dict]], int], key: str) -> Iterator[tuple[str, int]]:
    for index in range(len(rows)):
        try:
            row = rows[index]
            yield str(row["extra_info"].get("id") or index), measure(row["raw_prompt"])
        except UserError as error:
            raise UserError(f"Row {index} of {key}: {error}") from None
        except (AssertionError, KeyError, OSError, TypeError, ValueError) as error:
            raise UserError(
                f"Row {index} of {key} cannot be used ({type(error).__name__}: {error}). `verl-pepo prepare custom` "
                "checks and converts such files."
            ) from None
