"""What a launch has started on this machine, so that all of it can be ended, and nothing else.

The registry is a file in the user's own temporary folder. A process belongs to the launch if it is noted there with its
start time, if it has the file open for writing alone, or if it descends from such a process. Neither a process's
name nor its environment would do, since Ray and vLLM overwrite both.
"""

import faulthandler
import os
import re
import signal
import stat
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from verl_pepo.errors import UserError
from verl_pepo.patches import killed_resource_tracker
from verl_pepo.settings import LAUNCH
from verl_pepo.storage import writing_to

STACK_SIGNAL = signal.SIGURG  # a process without a handler ignores it
_SHARED_MEMORY = Path("/dev/shm")
_PREFIXES = {"shared_memory": "", "semaphore": "sem."}
_DYING_SECONDS = 10
_launched_here: set[str] = set()


class ProcessRegistry:
    """Each line is ACTION:NAME:DETAIL, as Python's resource tracker writes those about shared memory."""

    def __init__(self, launch: str) -> None:
        self.launch = launch
        self.path = _folder() / f"{_machine()}.{launch}"

    def note_process(self, pid: int) -> None:
        if started := _start_time(pid):
            self._append(f"PROCESS:{pid}:{started}")

    def note_all(self) -> None:
        """Notes the launch's processes while their parents live, and the shared memory that is named after one.

        Torch, CUDA and OpenMP put their own pid in such a name, and do not tell Python about the file.
        """
        known = set(self._entries())
        for process in self.processes():
            if ("PROCESS", str(process.pid), _start_time(process.pid)) not in known:
                self.note_process(process.pid)
            with suppress(OSError):
                maps = Path(f"/proc/{process.pid}/maps").read_text(errors="replace")
                for name in set(re.findall(rf" {_SHARED_MEMORY}(/[\w.-]+)$", maps, re.MULTILINE)):
                    is_named_after_it = {str(process.pid), f"{process.pid:x}"} & set(re.split(r"[/_.-]", name))
                    if is_named_after_it and ("REGISTER", name, "shared_memory") not in known:
                        self._append(f"REGISTER:{name}:shared_memory")

    def processes(self) -> list[psutil.Process]:
        """Returns the launch's live processes, without the caller."""
        noted = {(pid, started) for kind, pid, started in self._entries() if kind == "PROCESS"}
        found: dict[int, psutil.Process] = {}
        for pid in psutil.pids():
            if pid != os.getpid() and pid not in found and ((str(pid), _start_time(pid)) in noted or self.is_open(pid)):
                with suppress(psutil.Error):
                    process = psutil.Process(pid)
                    found |= {member.pid: member for member in (process, *process.children(recursive=True))}
        return [process for pid, process in sorted(found.items()) if pid != os.getpid() and _start_time(pid)]

    def is_abandoned(self) -> bool:
        """Whether the launcher ran on this machine, and has ended."""
        return any(kind == "LAUNCHER" and _start_time(int(pid)) != started for kind, pid, started in self._entries())

    def is_open(self, pid: int) -> bool:
        """Whether that process has the registry open as `join` opens it: for writing, and not for reading."""
        with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as links:
            for link in links:
                with suppress(OSError):
                    if os.readlink(link) == str(self.path) and not os.lstat(link).st_mode & stat.S_IRUSR:
                        return True
        return False

    def clear(self) -> None:
        """Ends the launch's processes and removes its shared memory. The registry stays if a process will not die."""
        self.note_all()
        deadline = time.monotonic() + _DYING_SECONDS
        while (alive := self.processes()) and time.monotonic() < deadline:
            for process in alive:
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(0.05)
        latest = {(name, kind): action for action, name, kind in self._entries() if kind in _PREFIXES}
        for (name, kind), action in latest.items():
            file = _SHARED_MEMORY / (_PREFIXES[kind] + Path(name).name)
            with suppress(OSError):
                if action == "REGISTER" and file.lstat().st_uid == os.getuid():
                    file.unlink()
        if not alive:
            self.path.unlink(missing_ok=True)

    def _entries(self) -> list[tuple[str, str, str]]:
        with suppress(OSError):
            return re.findall(r"^([A-Z]+):([^:\n]+):(\w+)$", self.path.read_text(errors="replace"), re.MULTILINE)
        return []

    def _append(self, line: str) -> None:
        with suppress(OSError):  # it has been cleared, or the disk is full, and neither may stop a clean-up
            descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND)
            try:
                os.write(descriptor, f"{line}\n".encode())
            finally:
                os.close(descriptor)


@contextmanager
def new_launch() -> Iterator[ProcessRegistry]:
    """Clears what killed launches have left. Processes that are started within the block join the new registry."""
    with writing_to(Path(tempfile.gettempdir()), "Set TMPDIR to another folder"):
        for path in _folder().glob(f"{_machine()}.*"):
            if (earlier := ProcessRegistry(path.suffix[1:])).is_abandoned():
                earlier.clear()
        registry = ProcessRegistry(uuid.uuid4().hex)
        registry.path.touch(0o600, exist_ok=False)
    registry._append(f"LAUNCHER:{os.getpid()}:{_start_time(os.getpid())}")
    _launched_here.add(registry.launch)
    os.environ[LAUNCH] = registry.launch
    try:
        yield registry
    finally:
        os.environ.pop(LAUNCH, None)
        registry.clear()


def join(launch: str) -> None:
    """Makes this process, and those that it forks or spawns, known to the launch."""
    if launch in _launched_here:
        return
    descriptor = os.open(ProcessRegistry(launch).path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    faulthandler.register(STACK_SIGNAL, descriptor)
    killed_resource_tracker.apply(os.dup(descriptor))


def _folder() -> Path:
    folder = Path(tempfile.gettempdir()).resolve() / f"verl-pepo-{os.getuid()}"
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise UserError(f"{folder} must be a folder that only you can write to. Remove it, or set TMPDIR.")
    return folder


def _machine() -> str:
    """A pid means something in one boot and one container only, and the temporary folder may be shared."""
    return f"{Path('/proc/sys/kernel/random/boot_id').read_text()[:8]}-{os.stat('/proc/self/ns/pid').st_ino}"


def _start_time(pid: int) -> str | None:
    """Returns the ticks since the boot, which tell a process from a later one with its pid. None once it has ended."""
    with suppress(OSError, IndexError):
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
        state, threads, started = fields[0], fields[17], fields[19]
        return None if state in "ZX" and int(threads) <= 1 else started
    return None
