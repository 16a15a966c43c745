"""The two files that a checkpoint may lack although its base model has them."""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

from verl_pepo.checkpoints.model import Model
from verl_pepo.checkpoints.run_origin import MODEL_PATH

_GENERATION, _SENTENCEPIECE = "generation_config.json", "tokenizer.model"


def restore_generation_config(model: Model, folder: Path) -> None:
    """veRL silently leaves out one that Transformers will not save, as with a temperature and no `do_sample`."""
    if Path(model.config_path, _GENERATION).is_file():
        return
    if not (base := _base_folder(model)):
        print(
            f"{model.config_path} has no {_GENERATION}, and the base model is not on this machine. Sampling stops "
            "only at the end token of the model's config. If the base model has that file, copy it there.",
            file=sys.stderr,
        )
    elif (base / _GENERATION).is_file():
        shutil.copyfile(base / _GENERATION, folder / _GENERATION)


def restore_sentencepiece(model: Model, folder: Path, tokenizer: Any) -> None:
    """Transformers 5 does not save SentencePiece's file, which converters and Transformers 4's slow tokenizers read."""
    if not getattr(tokenizer.backend_tokenizer.model, "byte_fallback", False):  # the sign of such a vocabulary
        return
    base = _base_folder(model)
    if base and not (base / _SENTENCEPIECE).is_file():
        return
    if base and _vocabulary(base) == _vocabulary(folder):
        shutil.copyfile(base / _SENTENCEPIECE, folder / _SENTENCEPIECE)
    else:
        print(
            f"The export has no {_SENTENCEPIECE}, because the base model is gone or has another vocabulary now. "
            "Transformers and vLLM do not need it. For a program that does, copy it from the base model.",
            file=sys.stderr,
        )


def _base_folder(model: Model) -> Path | None:
    """Finds the run's base model on this machine, as a folder or in the hub's cache."""
    from huggingface_hub import try_to_load_from_cache

    if not (name := model.run_setting(MODEL_PATH)):
        return None
    if Path(name, "config.json").is_file():
        return Path(name)
    try:
        config = try_to_load_from_cache(name, "config.json")
    except ValueError:  # it is no hub id
        return None
    return Path(config).parent if isinstance(config, str) else None


def _vocabulary(folder: Path) -> Any:
    try:
        return json.loads((folder / "tokenizer.json").read_bytes())["model"]["vocab"]
    except (OSError, ValueError, LookupError, TypeError):
        return None
