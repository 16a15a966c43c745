"""`trainer.shaded_replies_freq`: a page of a few of a step's responses, with the signals of its update."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

import transfer_queue as tq
from omegaconf import DictConfig
from torch import Tensor
from transfer_queue import KVBatchMeta

from verl_pepo.analysis.report.samples import ShadedResponse, write_samples
from verl_pepo.config.plan import SIMILARITY
from verl_pepo.models.prompts import image_parts, load_image, prompt_text, video_parts
from verl_pepo.trainer.batch import group_of, real_keys

logger = logging.getLogger(__name__)

FOLDER = "shaded_replies"
_PROMPTS, _RESPONSES = 4, 8


def save_shaded_replies(config: DictConfig, step: int, batch: KVBatchMeta, factors: Tensor, processor: Any) -> None:
    """`factors` is [B, T]: each token's advantage over its response's."""
    by_key = dict(zip(batch.keys, factors, strict=True))
    groups = defaultdict(list)
    for key in sorted(real_keys(batch)):
        groups[group_of(key)].append(key)
    responses = [
        response
        for keys in list(groups.values())[:_PROMPTS]
        for response in _group(keys[:_RESPONSES], batch.partition_id, by_key, processor)
    ]
    path = Path(config.trainer.default_local_dir, FOLDER, f"step_{step}.html")
    try:
        write_samples(path, f"Step {step} of {config.trainer.experiment_name}", responses, processor.tokenizer)
    except OSError as error:  # not worth the run
        logger.warning("Cannot write %s: %s.", path, error.strerror)


def _group(keys: list[str], partition_id: str, factors: dict[str, Tensor], processor: Any) -> list[ShadedResponse]:
    (messages,) = tq.kv_batch_get(keys[:1], partition_id, select_fields=["raw_prompt"]).pop("raw_prompt").tolist()
    question, images = prompt_text(messages), [load_image(part, processor) for part in image_parts(messages)]
    videos = [part for part in video_parts(messages) if "frames" in part]  # as `prepare` stores them
    names = ["responses", "response_mask", "rm_scores", SIMILARITY, "entropy"]
    data = tq.kv_batch_get(keys, partition_id, select_fields=[*names, "extra_fields"])
    columns = *(data[name].unbind() for name in names), data.pop("extra_fields").tolist()
    responses = []
    for key, tokens, mask, scores, similarity, entropy, extra in zip(keys, *columns, strict=True):
        accuracy = extra.get("reward_extra_info", {}).get("acc")
        responses.append(
            ShadedResponse(
                question,
                images,
                token_ids=tokens.tolist(),
                similarity=similarity.tolist(),
                entropy=entropy.tolist(),
                weights=factors[key][: len(tokens)].tolist(),
                reward=float(scores.sum()),
                correct=bool(accuracy) if accuracy in (0, 1) else None,
                videos=videos,
                written=None if mask.all() else mask.bool().tolist(),
            )
        )
    return responses
