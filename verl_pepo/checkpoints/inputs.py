"""The files that make up a model, and those that make up a user's code, as inputs of an `Origin`."""

import ast
import json
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from verl_pepo.checkpoints.model import Model, hub_file
from verl_pepo.errors import UserError
from verl_pepo.origin import Content, sha256

WEIGHTS = "weights"
_MODEL_PARTS = {
    "config": ("config.json", "generation_config.json"),
    "tokenizer": (
        *("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "vocab.json", "merges.txt"),
        *("special_tokens_map.json", "added_tokens.json"),
    ),
    "chat template": ("chat_template.jinja", "chat_template.json"),
    "processor config": ("processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"),
}
MODEL_INPUTS = (WEIGHTS, *_MODEL_PARTS)
_OURS = "verl_pepo"


def model_inputs(model: Model) -> dict[str, Content]:
    """Returns the parts of a model. A hub id has the same content as a folder into which it was downloaded."""
    if not Path(model.path).is_dir():
        return _hub_inputs(model.path)
    folder = Path(model.config_path)
    inputs = {WEIGHTS: Content.of(model.path, model.weight_files())}
    for part, names in _MODEL_PARTS.items():
        inputs[part] = Content.of(model.path, [folder / name for name in names if (folder / name).is_file()])
    return inputs


def _hub_inputs(hub_id: str) -> dict[str, Content]:
    from httpx import HTTPError

    def weight_digests() -> list[bytes]:
        for single in ("model.safetensors", "pytorch_model.bin"):
            index = hub_file(hub_id, f"{single}.index.json", commit)
            names = sorted(set(json.loads(index.read_bytes())["weight_map"].values())) if index else [single]
            try:
                return [_hub_sha256(hub_id, name, commit) for name in names]
            except (HTTPError, OSError) as error:
                reason = str(error).partition("\n")[0]
        raise UserError(f"Cannot find the weights of {hub_id} ({reason}). Download the model, and give its folder.")

    if not (config := hub_file(hub_id, "config.json")):
        raise UserError(f"Cannot get the config.json of {hub_id}. Check the hub id, or give the model's folder.")
    commit = config.parent.name
    inputs = {WEIGHTS: Content(hub_id, weight_digests, stamp=f"{hub_id}@{commit}")}
    for part, names in _MODEL_PARTS.items():
        inputs[part] = Content.of(hub_id, [file for name in names if (file := hub_file(hub_id, name, commit))])
    return inputs


def _hub_sha256(hub_id: str, name: str, commit: str) -> bytes:
    """The hub knows a large file by its SHA-256, so a machine that only launches need not download the weights."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache

    if isinstance(cached := try_to_load_from_cache(hub_id, name, revision=commit), str):
        tag = Path(cached).resolve().name
    else:
        tag = get_hf_file_metadata(hf_hub_url(hub_id, name, revision=commit)).etag or ""
    return bytes.fromhex(tag) if len(tag) == 64 else sha256(Path(hf_hub_download(hub_id, name, revision=commit)))


def code_files(source: str) -> list[Path]:
    """Returns the user's file that `source` names, as a path or as `pkg://module`, with the user's modules it imports.

    It is empty for a module of this package, so that a run resumes after an upgrade.
    """
    if source.startswith("pkg://"):
        module = source.removeprefix("pkg://").replace("/", ".")
        try:
            spec = None if module.partition(".")[0] == _OURS else find_spec(module)
        except ImportError:  # a cluster's nodes may have what this machine lacks
            spec = None
        file = Path(spec.origin) if spec and spec.origin else None
    else:
        file = Path(source.removeprefix("file://")).expanduser()
    files = [file.resolve()] if file and file.is_file() else []
    for importer in files:  # which grows meanwhile
        files += [found for found in dict.fromkeys(_imported_by(importer)) if found not in files]
    return files


def _imported_by(file: Path) -> Iterator[Path]:
    """Yields the modules beside the file, or on the import path outside Python's installation, that it imports."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError, OSError):  # whatever runs the file names the fault
        return
    installed = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
    roots = [file.parent, *(Path(entry).resolve() for entry in (".", *sys.path))]
    roots = [root for root in roots if root.name != "site-packages" and not any(map(root.is_relative_to, installed))]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _module_files(alias.name, roots)
        elif isinstance(node, ast.ImportFrom):
            within = file.parents[node.level - 1 : node.level] if node.level else roots
            for alias in node.names:
                yield from _module_files(f"{node.module or ''}.{alias.name}".lstrip("."), within)


def _module_files(name: str, roots: Sequence[Path]) -> list[Path]:
    parts = name.split(".")
    if parts[0] == _OURS:
        return []
    for root in roots:
        stems = [root.joinpath(*parts[:length]) for length in range(1, len(parts) + 1)]
        candidates = [file for stem in stems for file in (stem / "__init__.py", stem.with_name(f"{stem.name}.py"))]
        if found := list(filter(Path.is_file, candidates)):
            return found
    return []
