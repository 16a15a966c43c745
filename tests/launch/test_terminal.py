"""What reaches the terminal and what only the log, in a process of its own."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from verl_pepo.launch.terminal import Terminal

SCRIPT = r"""
import logging, os, subprocess, sys, time, warnings
from pathlib import Path
from verl_pepo.launch.terminal import Terminal, say

folder, mode = Path(sys.argv[1]), sys.argv[2]
with Terminal(verbose=mode == "verbose") as terminal:
    print("noise of the checks")
    logging.getLogger("verl_pepo.x").warning("Before the folder exists.")
    terminal.keep_in(folder)
    subprocess.run(["echo", "noise of a child"])
    os.write(2, b"noise in bytes \xff\n")
    for pid in (1, 2):
        print(f"\x1b[36m(WorkerDict pid={pid})\x1b[0m WARNING:2026-01-01 10:00:00,123:From each rank.")
    print("(TaskRunnerV1 pid=3) a.py:1: UserWarning: Disabled critic as there is no need")
    print("(vLLMHttpServer pid=4) ERROR 01-01 10:00:00 [core.py:1] ValueError: cannot take these weights")
    print("(autoscaler +1m) Warning: A request cannot be scheduled.")
    print("(raylet) [2026-01-01 10:00:00,123 E 1 2] (raylet) monitor.cc:116: The disk is over 95% full.")
    warnings.warn("From a reward function.")
    for step in range(1, 6):
        terminal.warn(f"Step {step}: not finite.\nIts details.")
        sys.stderr.write("Training Progress: 20%\r")
        sys.stderr.flush()
        terminal.say(f"step {step}/5  reward 0.{step}0  0:0{5 - step}:00 left", steps=(step, 5))
        time.sleep(0.3 * (mode == "bar"))
    say("validation at step 5: mine 50.0%")
    if mode == "fails":
        raise RuntimeError("It stopped.")
print("after the run")
"""


def run(folder, mode, **streams):
    streams = streams or {"capture_output": True}
    return subprocess.run([sys.executable, "-c", SCRIPT, folder, mode], errors="replace", timeout=60, **streams)


def test_a_line_a_step_and_each_warning_once(tmp_path):
    done = run(tmp_path, "plain")
    assert done.stdout.splitlines() == [
        *(f"step {step}/5  reward 0.{step}0  0:0{5 - step}:00 left" for step in range(1, 6)),
        "validation at step 5: mine 50.0%",
        "after the run",
    ]
    assert done.stderr.splitlines() == [
        "warning: Before the folder exists.",
        "warning: From each rank.",
        "warning: A request cannot be scheduled.",
        "warning: The disk is over 95% full.",
        "warning: From a reward function.",
        "warning: Step 1: not finite.",
        "warning: Step 2: not finite.",
        "warning: Step 3: not finite. (Further warnings like this are in train.log.)",
    ]


def test_the_log_has_everything_of_every_launch(tmp_path):
    assert run(tmp_path, "plain").stdout == run(tmp_path, "plain").stdout
    log = (tmp_path / "train.log").read_text(errors="replace")
    for text in ("noise of the checks", "noise of a child", "noise in bytes", "Step 5: not finite", "step 5/5"):
        assert log.count(text) == 2
    assert log.count("Its details.") == 10 and "after the run" not in log


def test_a_reader_that_leaves_costs_neither_the_log_nor_the_warnings(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = run(tmp_path, "bar", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert "step 5/5" in (tmp_path / "train.log").read_text(errors="replace") and "Step 3: not finite" in done.stderr


def test_of_vllms_errors_the_cause_is_the_end_of_the_first_chain():
    lines = [
        "KeyError: 'handled'",
        "During handling of the above exception, another exception occurred:",
        "torch.OutOfMemoryError: CUDA out of memory.",
        "The above exception was the direct cause of the following exception:",
        "Exception: WorkerProc initialization failed due to an exception in a background process.",
        "AttributeError: from the shutdown",
    ]
    with Terminal() as terminal:
        for line in lines:
            os.write(1, f"(vLLMHttpServer pid=4) (EngineCore pid=5) ERROR 01-01 10:00:00 [core.py:1] {line}\n".encode())
        assert terminal.cause_in_vllm("KeyError: 'no such column'") is None
        assert terminal.cause_in_vllm("RuntimeError: Engine core initialization failed.") == lines[2]


def test_verbose_shows_the_log(tmp_path):
    shown = run(tmp_path, "verbose").stdout
    logged = (tmp_path / "train.log").read_text(errors="replace")
    assert shown == re.sub(r"\x1b\[\d+m", "", logged) + "after the run\n"


def test_a_failure_shows_a_cause_that_only_the_log_had(tmp_path):
    done = run(tmp_path, "fails")
    assert "in the log: ValueError: cannot take these weights" in done.stderr
    assert done.stderr.count("RuntimeError: It stopped.") == 1
    assert "RuntimeError: It stopped." in (tmp_path / "train.log").read_text(errors="replace")


@pytest.mark.parametrize(("kind", "has_bar"), [("xterm", True), ("dumb", False)])
def test_a_terminal_gets_a_bar(tmp_path, kind, has_bar):
    screen, device = pty.openpty()
    command = [sys.executable, "-c", SCRIPT, tmp_path, "bar"]
    process = subprocess.Popen(command, stdout=device, stderr=device, env=os.environ | {"TERM": kind})
    os.close(device)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as stream:  # the end of the output is an error
        while chunk := stream.read(4096):
            shown += chunk
    assert process.wait() == 0
    text = shown.decode()
    assert ("━" in text) == has_bar
    assert "step 3/5  reward 0.30  0:02:00 left" in text and "warning: From each rank." in text and "noise" not in text
