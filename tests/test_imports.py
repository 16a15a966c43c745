"""The direction of imports, read from the source. Imports inside functions and `import_module` calls count too."""

import ast
import os
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "verl_pepo"
# A part may import itself and the lines below its own.
LAYERS = (
    "__main__",
    "cli plugin",
    "demo reproduce",
    "launch trainer",  # nothing in a running job imports the launch
    "analysis",
    "evaluation",
    "workers",
    "config",
    "sampling tools",
    "checkpoints data_preprocess",
    "models methods",
    "signals",
    "cpu",
    "__init__ settings",
    "rewards algorithm",
    "patches",
    "origin user_code",
    "storage network gpus digests redaction options pieces",
    "errors child_process versions trainer_configs terminal_text",
)
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer.split()}
_FRAMEWORKS = {"verl", "ray", "vllm"}
# The libraries that a part must work without.
WITHOUT = {
    **dict.fromkeys(("algorithm", "methods", "signals", "settings", "rewards", "data_preprocess"), _FRAMEWORKS),
    **dict.fromkeys(("cli", "storage", "network", "errors", "versions"), _FRAMEWORKS | {"torch", "transformers"}),
}


def imported(file, source):
    package = ".".join(["verl_pepo", *file.parent.parts])
    for node in ast.walk(ast.parse(source, file)):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                base = resolve_name("." * level + (module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(
                ast.Name("import_module") | ast.Attribute(attr="import_module"),
                [ast.Constant(name) | ast.JoinedStr([ast.Constant(name), *_])],
            ):
                yield name


def violations(file, source):
    """`file` is relative to the package."""
    part = Path(file.parts[0]).stem
    if part not in DEPTH:
        return [f"{part} has no place in LAYERS"]
    found = []
    for name in imported(file, source):
        top, target, *_ = *name.split("."), "__init__"
        if top == "verl_pepo":
            allowed = target == part or DEPTH.get(target, DEPTH["__init__"]) > DEPTH[part]
        else:  # the three linked folders would also import by their bare names, in a checkout only
            allowed = top not in {*WITHOUT.get(part, ()), "tests", "workers", "data_preprocess", "trainer_configs"}
        if not allowed:
            found.append(f"{file} imports {name}")
    return found


def test_imports_run_one_way():
    walk = os.walk(PACKAGE, followlinks=True)
    files = [Path(folder, name) for folder, _, names in walk for name in names if name.endswith(".py")]
    assert PACKAGE / "workers/actor.py" in files
    assert [found for file in files for found in violations(file.relative_to(PACKAGE), file.read_bytes())] == []


@pytest.mark.parametrize(
    ("file", "source"),
    [
        ("checkpoints/model.py", "from verl_pepo.launch.resolve import x"),
        ("checkpoints/model.py", "def late():\n    from verl_pepo import trainer"),
        ("checkpoints/model.py", "from ..launch import resolve"),
        ("methods/pepo.py", "import verl_pepo.models.family"),
        ("storage.py", "import_module(f'verl_pepo.evaluation.{name}')"),
        ("algorithm/gate.py", "import ray"),
        ("launch/train.py", "from workers import actor"),
        ("trainer/step.py", "from verl_pepo.launch import resolve"),
        ("unplaced.py", ""),
    ],
)
def test_a_violation_is_found(file, source):
    assert violations(Path(file), source)


def test_only_the_resolver_writes_to_a_config():
    writers = {
        str(file.relative_to(PACKAGE))
        for part in ("launch", "trainer", "checkpoints", "methods", "signals", "config", "workers")
        for file in (PACKAGE / part).rglob("*.py")
        if re.search(r"OmegaConf\.update|read_write|open_dict|\bconfig\.[\w.]+ = ", file.read_text())
    }
    assert writers == {"config/resolve.py", "launch/config.py"}  # which composes it


def test_a_running_job_changes_only_copies_of_its_config():
    job = [file for part in ("trainer", "workers") for file in (PACKAGE / part).rglob("*.py")]
    names = {name for file in job for name in imported(file.relative_to(PACKAGE), file.read_bytes())}
    assert "verl_pepo.config.resolve.writable" in names and "verl_pepo.config.resolve.apply" not in names
