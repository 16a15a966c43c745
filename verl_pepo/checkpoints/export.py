"""`verl-pepo export`: a sharded checkpoint as a folder that Transformers and vLLM load."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path

from verl_pepo.checkpoints import base_files, megatron
from verl_pepo.checkpoints.json_files import write_json
from verl_pepo.checkpoints.model import ADAPTER, EXPORT_RECORD, REPLACED_DEFAULTS, Model
from verl_pepo.errors import UserError
from verl_pepo.storage import flush, flush_tree, locked, writing_to

_MAKE_ROOM = "Make room, or choose another --out"


def export(checkpoint: str, out: Path, dtype: str = "float32") -> None:
    if not Path(checkpoint).expanduser().exists():
        raise UserError(f"{checkpoint} does not exist. Give a run, or one of its global_step_N folders.")
    model = Model.find(checkpoint)
    if not model.is_checkpoint:
        raise UserError(f"{checkpoint} is a Hugging Face folder already. Give a run, or a global_step_N folder.")
    with _drafted(out) as draft:
        _write_model(model, draft, dtype)
        _finish(model, draft)
        needs_float32 = Model(str(draft)).needs_float32
    print(f"{out}: the {dtype} model of {model.path}")
    if model.processor_options().get("do_image_splitting") is False:
        print("It does not split images, as in training. vLLM 0.24 can do that only where verl-pepo is installed too.")
    if needs_float32:
        print(
            "Load it in float32, as `eval` does. For 16 bits, export with --dtype bfloat16, which keeps LoRA's update."
        )


@contextmanager
def loadable(model: Model, out: Path, dtype: str, backend: str) -> Iterator[tuple[str, str | None]]:
    """Yields a folder or hub id that the backend can load, and the folder of any adapter that it must apply.

    A checkpoint is merged inside `out`, which the caller has locked.
    """
    if not model.is_checkpoint:
        yield model.path, None
        return
    merged = out / ".merged-checkpoint"
    shutil.rmtree(merged, ignore_errors=True)  # left by a command that was killed
    try:
        with _saving_to(out):
            _write_model(model, merged, dtype, backend)
        yield str(merged), str(merged / ADAPTER) if (merged / ADAPTER).exists() else None
    finally:
        shutil.rmtree(merged, ignore_errors=True)


@contextmanager
def _drafted(out: Path) -> Iterator[Path]:
    """Yields the path of a hidden folder, which becomes `out` when all of it is on the disk."""
    with writing_to(out):
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise UserError(f"{out} exists and is not an empty folder. Choose another --out, or delete it.")
        if os.path.ismount(target := out.resolve()):
            raise UserError(f"{out} is a mount point, which cannot be replaced. Give a folder inside it as --out.")
    staging = target.with_name(f".{target.name}.unfinished")
    with locked(staging):
        draft = staging / "model"
        shutil.rmtree(draft, ignore_errors=True)  # left by an export that was killed
        try:
            with _saving_to(out):
                yield draft
                flush_tree(draft)
                draft.replace(target)
                flush(target.parent)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _saving_to(out: Path) -> Iterator[None]:
    """Reports a failed write, also from safetensors and tokenizers, which give the system's error only as text."""
    with writing_to(out, _MAKE_ROOM):
        try:
            yield
        except Exception as error:
            if not isinstance(error, UserError) and (number := re.search(r"\(os error (\d+)\)", str(error))):
                raise OSError(int(number[1]), os.strerror(int(number[1]))) from None
            raise


def _write_model(model: Model, folder: Path, dtype: str, backend: str | None = None) -> None:
    if model.is_megatron:
        megatron.write_weights(Path(model.path), folder, dtype)
    else:
        _merge_shards(model, folder, dtype, backend)
    base_files.restore_generation_config(model, folder)


def _finish(model: Model, folder: Path) -> None:
    """Makes a merged checkpoint fit for other programs and other users."""
    from verl_pepo.checkpoints.portable import make_portable
    from verl_pepo.checkpoints.trained_defaults import store_processor_options, store_template_options
    from verl_pepo.models import load_processor

    processor = load_processor(str(folder))
    replaced = store_processor_options(folder, processor, model.run_setting("data.mm_processor_kwargs") or {})
    store_template_options(folder, processor, model.run_setting("data.apply_chat_template_kwargs") or {})
    make_portable(folder, processor)
    base_files.restore_sentencepiece(model, folder, processor.tokenizer)
    if record := model.export_record():
        write_json(folder / EXPORT_RECORD, record | {REPLACED_DEFAULTS: replaced})
    mode = (folder / "config.json").stat().st_mode
    for weights in folder.glob("*.safetensors"):
        if weights.stat().st_mode != mode:  # safetensors ignores the umask
            weights.chmod(mode)


def _merge_shards(model: Model, folder: Path, dtype: str, backend: str | None) -> None:
    _check_shards(Path(model.path))
    from verl_pepo.checkpoints.merger import Merger

    with redirect_stdout(StringIO()):  # veRL reports the temporary folder
        Merger(model, folder, dtype, backend).merge_and_save()


def _check_shards(actor: Path) -> None:
    remedy = "Copy the whole checkpoint here; after a run on several nodes, each node may hold a part."
    try:
        ranks = int(json.loads((actor / "fsdp_config.json").read_bytes())["world_size"])
    except (OSError, ValueError, LookupError, TypeError):
        raise UserError(f"{actor / 'fsdp_config.json'} is damaged. {remedy}") from None
    for name in ["huggingface/config.json", *(f"model_world_size_{ranks}_rank_{rank}.pt" for rank in range(ranks))]:
        if not (actor / name).is_file():
            raise UserError(f"{actor / name} is missing. {remedy}")
