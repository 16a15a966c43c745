"""`verl-pepo export`: a sharded checkpoint as a folder that Transformers and vLLM load."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

from verl_pepo.checkpoints import megatron
from verl_pepo.checkpoints.model import ADAPTER, EXPORT_RECORD, Model
from verl_pepo.errors import UserError
from verl_pepo.storage import writing_to


def export(checkpoint: str, out: Path, dtype: str = "float32") -> None:
    if not Path(checkpoint).expanduser().exists():
        raise UserError(f"{checkpoint} does not exist. Give a run, or one of its global_step_N folders.")
    model = Model.find(checkpoint)
    if not model.is_checkpoint:
        raise UserError(f"{checkpoint} is a Hugging Face folder already. Give a run, or a global_step_N folder.")
    with writing_to(out):
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise UserError(f"{out} exists and is not an empty folder. Choose another --out, or delete it.")
        target = out.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=target.parent, prefix=".export-") as staging:
            write_model(model, Path(staging, "model"), dtype)
            Path(staging, "model").replace(target)
    print(f"{out}: the {dtype} model of {model.path}")
    if Model(str(target)).needs_float32:
        print(
            "Load it in float32, as `eval` does. For 16 bits, export with --dtype bfloat16, which keeps LoRA's update."
        )


@contextmanager
def loadable(model: Model, out: Path, dtype: str, backend: str) -> Iterator[tuple[str, str | None]]:
    """A folder or hub id that the backend can load, and the folder of an adapter that it must apply, if there is one.

    A checkpoint is merged inside `out`, which the caller has locked.
    """
    if not model.is_checkpoint:
        yield model.path, None
        return
    merged = out / ".merged-checkpoint"
    shutil.rmtree(merged, ignore_errors=True)  # left by a command that was killed
    try:
        write_model(model, merged, dtype, backend)
        yield str(merged), str(merged / ADAPTER) if (merged / ADAPTER).exists() else None
    finally:
        shutil.rmtree(merged, ignore_errors=True)


def write_model(model: Model, folder: Path, dtype: str, backend: str | None = None) -> None:
    record = model.export_record()
    with writing_to(folder.parent):
        if model.is_megatron:
            megatron.write_weights(Path(model.path), folder, dtype)
        else:
            _merge_shards(model, folder, dtype, backend)
        if record:
            (folder / EXPORT_RECORD).write_text(json.dumps(record, indent=2) + "\n")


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
