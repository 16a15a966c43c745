"""Every change to a library is in patches/, and `active` says which a process has."""

import ast
import os
from importlib import import_module
from pathlib import Path

import pytest

from tests.processes import isolated
from verl_pepo import patches

PATCHES = Path(patches.__file__).parent


def _active_in_a_worker():
    before = patches.active()
    import_module("verl_pepo.workers.model_setup")
    import_module("verl_pepo.patches.nested_fsdp_units").apply()
    return set(before), set(patches.active())


def test_a_patch_is_active_once_it_has_been_applied():
    before, after = isolated(_active_in_a_worker)
    applied = {"cached_rows", "rounded_buffers", "swallowed_errors", "nested_fsdp_units"}
    assert {"gloo_process_group", "pinned_reference"} <= before and not before & applied
    assert applied <= after
    # One is only imported, one waits for its module, and one is for a job with a launcher.
    assert not after & {"fused_output_layer", "vllm_unequal_videos", "unseen_rewards"}


def _sources_outside_patches():
    for folder, _, names in os.walk(PATCHES.parent, followlinks=True):
        if Path(folder) != PATCHES:
            yield from (Path(folder, name) for name in names if name.endswith(".py"))


def test_no_patch_escapes_the_record():
    sources = [file.read_text() for file in (*_sources_outside_patches(), PATCHES / "__init__.py")]
    hooks = "".join(line for source in sources for line in source.splitlines() if "on_import(" in line)
    undecorated = [file.stem for file in PATCHES.glob("[!_]*.py") if "@recorded" not in file.read_text()]
    assert undecorated and [name for name in undecorated if f" {name}.apply" not in hooks] == []


def monkey_patches(source):
    """Yields each attribute of an imported library that the source assigns, and each call that would wrap one."""
    nodes = list(ast.walk(ast.parse(source)))
    libraries = set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom) and "verl_pepo" not in ast.unparse(node):
            libraries |= {alias.asname or alias.name.partition(".")[0] for alias in node.names}
    for node in nodes:
        match node:
            case ast.Attribute(owner, _, ast.Store()) | ast.Call(ast.Name("setattr"), [owner, *_]):
                if ast.unparse(owner).partition(".")[0] in libraries:
                    yield ast.unparse(node)
            case ast.Call(function) if ast.unparse(function) in ("patch", "patch.object", "wrap_function_wrapper"):
                yield ast.unparse(node)


def test_no_library_is_patched_elsewhere():
    found = {(file.name, change) for file in _sources_outside_patches() for change in monkey_patches(file.read_text())}
    assert found == {("fork_server.py", "sys.argv")}


@pytest.mark.parametrize(
    "source",
    [
        "from ray._private import services\nservices.ConsolePopen = start",
        "import torch.nn\nold, torch.nn.Module.to = torch.nn.Module.to, new",
        "from verl import Trainer as Base\nsetattr(Base, 'fit', fit)",
        "with patch.object(module, 'name', new): pass",
    ],
)
def test_a_monkey_patch_is_found(source):
    assert list(monkey_patches(source))
