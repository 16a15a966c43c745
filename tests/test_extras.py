"""Every extra resolves, and the files in requirements/ hold all that they need. Nothing is installed."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CUTLASS_BASE = "nvidia-cutlass-dsl-libs-base"  # the -cu13 wheel has all of its files
BRIDGE = "megatron-bridge==0.5.1"


def pins(name):
    return {line for line in (ROOT / "requirements" / name).read_text().splitlines() if not line.startswith("#")}


def resolve(python, *options):
    command = [sys.executable, "-m", "uv", "pip", "compile", "--no-header", "--no-annotate", "pyproject.toml"]
    done = subprocess.run([*command, "--python-version", python, *options], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


@pytest.mark.extras
def test_all_extras_resolve_together_and_so_each_alone():
    names = {pin.partition("==")[0] for pin in resolve("3.12", "--all-extras")}
    assert {"vllm", "flash-attn", "megatron-core", "ruff"} <= names


@pytest.mark.extras
@pytest.mark.parametrize(
    ("file", "python", "extras"),
    [("gpu.txt", "3.11", ["vllm"]), ("gpu.txt", "3.12", ["vllm"]), ("megatron.txt", "3.12", ["vllm", "megatron"])],
)
def test_a_pinned_file_is_complete(file, python, extras):
    needed = resolve(python, "--constraint", f"requirements/{file}", *(f"--extra={name}" for name in extras))
    assert {pin.partition("==")[0] for pin in needed - pins(file)} == {CUTLASS_BASE}


@pytest.mark.parametrize("file", ["gpu.txt", "megatron.txt"])
def test_only_one_wheel_owns_the_files_of_cutlass(file):
    assert [pin.partition("==")[0] for pin in pins(file) if "cutlass-dsl-libs" in pin] == [
        "nvidia-cutlass-dsl-libs-cu13"
    ]


def test_gpus_get_the_versions_that_the_tests_run_on():
    tested = dict(pin.split("==") for pin in pins("dev.txt") | pins("megatron-cpu.txt"))
    shipped = dict(pin.split("==") for pin in pins("megatron.txt"))
    assert pins("gpu.txt") | {BRIDGE} <= pins("megatron.txt")
    assert all(shipped[name] == tested[name] for name in shipped.keys() & tested.keys() - {"setuptools"})
    assert "flash-attn" not in shipped and {"torch", "torchcodec", "megatron-core"} <= shipped.keys() & tested.keys()
