"""A Megatron checkpoint. Megatron-Bridge saves its weights whole, in a Hugging Face folder beside the optimizer."""

import json
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError

WEIGHTS = "model/huggingface"
_MANIFEST = "ckpt_contents.json"  # veRL writes it last
_LAYOUT = "transformer_config.json"
_REMEDY = "Copy the whole checkpoint again, or use an earlier one."


def is_megatron(actor: Path) -> bool:
    return (actor / _MANIFEST).is_file()


def absent_files(folder: Path, like: Path) -> list[str]:
    """Names the weight files that the Hugging Face folder `like` should have, and `folder` lacks."""
    index = like / "model.safetensors.index.json"
    names = _read(index).get("weight_map", {}).values() if index.is_file() else ["model.safetensors"]
    return sorted({name for name in names if not (folder / name).is_file()})


def saved_layout(actor: Path) -> dict[str, Any]:
    """Reads Megatron's TransformerConfig, with the parallel sizes. It is empty if `save_contents` left it out."""
    return _read(actor / _LAYOUT) if (actor / _LAYOUT).is_file() else {}


def check_has_weights(actor: Path) -> None:
    if "hf_config" not in _read(actor / _MANIFEST).get("contents", {}):
        raise UserError(
            f"{actor} was saved without Hugging Face weights. Add hf_model to "
            "actor_rollout_ref.actor.checkpoint.save_contents, resume the run, and use its next checkpoint."
        )
    folder = actor / WEIGHTS
    for name in ("config.json", *absent_files(folder, like=folder)):
        if not (folder / name).is_file():
            raise UserError(f"{folder / name} is missing. {_REMEDY}")


def write_weights(actor: Path, target: Path, dtype: str) -> None:
    """Writes the model and its processor, in `dtype`. It needs no Megatron."""
    from safetensors import SafetensorError
    from transformers import AutoModelForImageTextToText

    from verl_pepo.models import load_processor

    source = actor / WEIGHTS
    try:
        model, report = AutoModelForImageTextToText.from_pretrained(source, dtype=dtype, output_loading_info=True)
        processor = load_processor(str(source))
    except (OSError, ValueError, SafetensorError) as error:
        raise UserError(f"Cannot read {source} ({str(error).splitlines()[0].rstrip('.')}). {_REMEDY}") from None
    if missing := report["missing_keys"]:  # Transformers has filled them at random
        raise UserError(f"{source} lacks {len(missing)} weight(s), such as {min(missing)}. {_REMEDY}")
    model.save_pretrained(target)
    processor.save_pretrained(target)


def _read(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise UserError(f"{file} is damaged. {_REMEDY}") from None
