"""Megatron-Bridge only prints a warning when it leaves a weight unloaded or a file unwritten. Here each is an error."""

from pathlib import Path
from typing import Any

from verl_pepo.checkpoints.megatron import WEIGHTS, absent_files
from verl_pepo.errors import UserError


def check_all_loaded(bridge: Any, chunks: list[Any], source: str) -> None:
    """Every rank must call it, since the pipeline's stages exchange their weights' names."""
    needed: set[str] = set()
    for task in filter(None, bridge.get_conversion_tasks(chunks)):
        names = task.mapping.hf_param
        needed.update([names] if isinstance(names, str) else names.values())
    if missing := needed.difference(bridge.hf_pretrained.state.source.get_all_keys()):
        raise UserError(
            f"Megatron-Bridge looks for {len(missing)} weight(s) that {source} lacks, such as {min(missing)}. Give a "
            "whole model whose weights are named as in its family's releases."
        )


def check_all_saved(actor: str, source: str) -> None:
    if absent := absent_files(Path(actor, WEIGHTS), like=Path(source)):
        raise UserError(
            f"Megatron-Bridge did not write {absent[0]} into {actor}, as {source} holds a tensor that the model does "
            "not use. Set actor_rollout_ref.actor.checkpoint.strict=False."
        )
