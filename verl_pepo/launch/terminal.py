"""What `train` shows: progress, warnings and the cause of a failure. Everything that is printed goes to train.log.

Our own lines arrive through `say` and `warn`. Other libraries only print, and Ray hands its workers' output to this
process. So the process's streams are pointed at the log, and a thread reads the log back and picks out their warnings
and errors. Secrets are hidden on their way into the log.
"""

import logging
import os
import re
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter, deque
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from io import FileIO, TextIOWrapper
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self, TextIO, cast

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn
from rich.table import Column

from verl_pepo.redaction import hide
from verl_pepo.terminal_text import LOG_PREFIX, printable

LOG = "train.log"

_POLL_SECONDS = 0.1
_REPEATS = 3  # of warnings that differ only in their numbers
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_DECORATION = re.compile(rf"{_COLOUR.pattern}|\s*\[repeated \d+x across cluster\].*")
_WORKER = re.compile(r"^(?:\([^()]*pid=\d+[^()]*\) *)+")
# As the loggers of Python and veRL, of Ray, of vLLM, of TransferQueue, `warnings` and Transformers write them.
_WARNING = re.compile(
    r"(?:WARNING|ERROR|CRITICAL):(?:[\d-]+ [\d:,]+|[\w.]+):"
    r"|[\d-]+ [\d:,]+\s+(?:WARNING|ERROR) \S+ -- "
    r"|WARNING [\d-]+ [\d:]+ \[\S+\] "
    r"|[\d-]+ [\d:,]+ - (?:WARNING|ERROR) - \S+ - "
    r"|\S+:\d+: (?:User|Runtime)Warning: "
    r"|^\[transformers\] "
    # Ray's own processes: a full disk, a dead node, resources that never come.
    r"|(?:^\(raylet[^()]*\) )?\[[\d-]+ [\d:,]+ [EFC] \d+ \d+\] (?:\(raylet\) )?\S+ "
    r"|^\(raylet[^()]*\) (?=[A-Z])"
    r"|^\(autoscaler[^()]*\) (?:Warning|Error): "
)
_EXCEPTION = re.compile(r"(?:^|\] )((?:\w+\.)*\w*(?:Error|Exception): .+)")
# vLLM's engine is a process of its own. Its errors stay in its log, and the caller gets one of these.
_VLLM_FAILED = re.compile(r"Engine core initialization failed|WorkerProc initialization failed|EngineDeadError")
_VLLM_LINE = re.compile(r"\((?:EngineCore|Worker_|Worker )|ERROR [\d-]+ [\d:]+ \[\S+\] ")
_VLLM_EXCEPTION = re.compile(r"(?:^|\] )((?:\w+\.)*\w*(?:Error|Exception)(?:: .+)?)$")
_CHAINED = re.compile(r"During handling of the above exception|The above exception was the direct cause")
_VLLM_SECONDS = 5  # for Ray to hand over the engine's last lines
# Warnings that every run gets, and that ask nothing of the user.
_HARMLESS = re.compile(
    "|".join(
        [
            r"engine is not available",
            r"Disabled critic",
            r"No model-specific (?:VL )?Continuous Token builder",
            r"FSDP wrap policy: skipped missing layer class",
            r"TQ_STORAGE_UNIT\w+\]: heavy ",
            r"`torch_dtype` is deprecated",
            r"^(?:\*\*\* SIGTERM|PC: @|@ )",
            r"pad_token_id must be `None` or an integer within",
        ]
    )
)
_open_terminals: list["Terminal"] = []


def say(text: str) -> None:
    """Shows a line of the launcher's. The job's lines come through `workers.status`."""
    if _open_terminals:
        _open_terminals[-1].say(text)
    else:
        print(LOG_PREFIX + printable(text), flush=True)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would end the process. A reader that has left is not worth the run."""
        self.quiet = True


class _HidingStream:
    """A text stream that hides the secrets in what is written to it."""

    def __init__(self, stream: TextIO, secrets: set[str]) -> None:
        self._stream, self._secrets = stream, secrets

    def write(self, text: str) -> int:
        self._stream.write(hide(text, self._secrets))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Terminal:
    """A context in which this process prints to a log. That is a temporary file until `keep_in` names the run."""

    def __init__(self, verbose: bool = False) -> None:
        self.log: Path | None = None
        self.secrets: set[str] = set()  # add to it in place
        self._verbose = verbose
        self._exceptions: deque[str] = deque(maxlen=50)
        self._warnings: set[str] = set()
        self._kinds: Counter[str] = Counter()
        self._is_hushed = False
        self._vllm_error: str | None = None
        self._vllm_error_is_open = True
        self._unfinished = b""
        self._reading = threading.Lock()
        self._stop = threading.Event()

    def __enter__(self) -> Self:
        _flush()
        with ExitStack() as stack:
            out, err = (_kept(stream, number, stack) for number, stream in ((1, sys.stdout), (2, sys.stderr)))
            plain = {"highlight": False, "markup": False, "emoji": False, "soft_wrap": True}
            self._out, self._err = (_Console(file=stream, **plain) for stream in (out, err))  # type: ignore[arg-type]
            self._bar = self._started_bar(stack) if self._out.is_interactive and not self._verbose else None
            if self._bar and err.isatty():
                self._err = self._out  # which keeps the bar below what it prints
            draft = stack.enter_context(tempfile.NamedTemporaryFile("ab"))
            self._reader: BinaryIO = stack.enter_context(open(draft.name, "rb"))
            _print_to(draft.fileno())
            stack.enter_context(redirect_stdout(cast(TextIO, _HidingStream(sys.stdout, self.secrets))))
            stack.enter_context(redirect_stderr(cast(TextIO, _HidingStream(sys.stderr, self.secrets))))
            logging.basicConfig(format="%(levelname)s:%(asctime)s:%(message)s")  # as veRL will
            thread = threading.Thread(target=self._follow, daemon=True)
            thread.start()
            stack.callback(self._read, to_the_end=True)
            stack.callback(thread.join)
            stack.callback(self._stop.set)
            _open_terminals.append(self)
            stack.callback(_open_terminals.pop)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, _: TracebackType | None) -> None:
        self._read()
        with self._stack:
            if isinstance(error, Exception):
                self._show_causes(str(error))
                self._verbose = False  # the caller prints the error
                with suppress(OSError):  # a full disk may be the very cause
                    traceback.print_exception(error)

    def keep_in(self, folder: Path) -> None:
        """Goes on in the folder's log, after those of earlier launches and what has been printed so far."""
        self._read()
        with self._reading, (folder / LOG).open("ab") as log:
            shown = log.tell() + self._reader.tell()
            self._reader.seek(0)
            log.write(self._reader.read())
            log.flush()
            _print_to(log.fileno())
            log.write(self._reader.read())  # what another thread has printed meanwhile
            self._reader = self._stack.enter_context((folder / LOG).open("rb"))
            self._reader.seek(shown)
            self._stack.callback(self._read, to_the_end=True)
        self.log = folder / LOG

    def say(self, text: str, steps: tuple[int, int] | None = None) -> None:
        """Shows a line of progress. `steps` are those done and those in all, which move the bar if there is one."""
        text = self._logged(text, LOG_PREFIX)
        if self._bar and steps:
            self._bar.update(self._task, description=text, completed=steps[0], total=steps[1])
        else:
            self._print(self._out, text)

    def warn(self, text: str) -> None:
        """Shows the first line of a warning. The log gets all of it."""
        first_line = self._logged(text, f"{LOG_PREFIX}warning: ").partition("\n")[0]
        with self._reading:
            self._show_warning(first_line.strip())

    def tell(self, text: str) -> None:
        """Shows a line about the end of the run, on the standard error."""
        self._print(self._err, self._logged(text))

    def hush(self) -> None:
        """Leaves other libraries' further warnings and errors in the log. They come from ending the job."""
        self._read()
        self._is_hushed = True

    def close(self) -> None:
        """Restores the terminal, for a process that ends without leaving the context."""
        self._stack.close()

    def cause_in_vllm(self, message: str) -> str | None:
        """Returns the error that the log has from vLLM's engine, if `message` only says that the engine has failed."""
        if not _VLLM_FAILED.search(message):
            return None
        deadline = time.monotonic() + _VLLM_SECONDS
        while not self._vllm_error and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self._read()
        return self._vllm_error

    def _logged(self, text: str, prefix: str = "") -> str:
        """Writes a line to the log, after showing what came before it. Returns the line as it may be shown."""
        self._read()
        text = printable(hide(text, self.secrets))
        with suppress(OSError):  # a full disk must not keep the line from the terminal
            print(f"{prefix}{text}\n", end="", flush=True)  # in one write, since other threads print too
        return text

    def _print(self, console: Console, text: str, style: str | None = None) -> None:
        if not self._verbose:  # which shows the log, and so the line
            with suppress(OSError):  # the terminal has closed
                console.print(text, style=style)

    def _started_bar(self, stack: ExitStack) -> Progress:
        figures = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
        columns = SpinnerColumn(), BarColumn(bar_width=12), figures
        bar = Progress(*columns, console=self._out, redirect_stdout=False, redirect_stderr=False, refresh_per_second=4)
        self._task = bar.add_task("starting", total=None)
        return stack.enter_context(bar)

    def _follow(self) -> None:
        while not self._stop.wait(_POLL_SECONDS):
            self._read()

    def _read(self, to_the_end: bool = False) -> None:
        with self._reading:
            _flush()
            if self._reader.closed:
                return
            *lines, self._unfinished = (self._unfinished + self._reader.read()).split(b"\n")
            if to_the_end and self._unfinished:
                lines, self._unfinished = [*lines, self._unfinished], b""
            for line in lines:
                with suppress(OSError):  # the terminal has closed
                    self._show(line.decode(errors="replace"))

    def _show(self, printed: str) -> None:
        plain = printable(_DECORATION.sub("", printed.rstrip()).rpartition("\r")[2].rstrip())
        text = _WORKER.sub("", plain)
        if _VLLM_LINE.search(plain):
            self._follow_vllm(text)
        if self._verbose:
            print(printable(_COLOUR.sub("", printed).replace("\r", "\n")), file=self._out.file, flush=True)
        elif self._is_hushed or text.startswith(LOG_PREFIX):
            return
        elif warning := _WARNING.search(text):
            self._show_warning(text[warning.end() :].strip())
        elif exception := _EXCEPTION.search(text):
            self._exceptions.append(exception[1])

    def _follow_vllm(self, text: str) -> None:
        """Keeps the end of the engine's first chain of exceptions. Later ones come from its shutdown."""
        if _CHAINED.search(text):
            self._vllm_error_is_open = True
        elif exception := _VLLM_EXCEPTION.search(text):
            if self._vllm_error_is_open and not _VLLM_FAILED.search(text):
                self._vllm_error = exception[1]
            self._vllm_error_is_open = self._vllm_error is None

    def _show_warning(self, text: str) -> None:
        if not text or text in self._warnings or _HARMLESS.search(text):
            return
        kind = re.sub(r"[\da-f-]{8,}|\d+", "", text)
        self._kinds[kind] += 1
        if self._kinds[kind] <= _REPEATS:
            self._warnings.add(text)
            more = f" (Further warnings like this are in {LOG}.)" if self._kinds[kind] == _REPEATS else ""
            self._print(self._err, f"warning: {text}{more}", style="yellow")

    def _show_causes(self, message: str) -> None:
        """Shows the first errors in the log, where the closing message lacks them."""
        causes = [cause for cause in dict.fromkeys(self._exceptions) if cause.partition(": ")[2][:80] not in message]
        for cause in causes[:_REPEATS]:
            self._err.print(f"in the log: {cause:.500}")


def _kept(stream: TextIO, number: int, stack: ExitStack) -> TextIO:
    """Returns a stream to where file descriptor `number` goes now. The descriptor is put back at the end."""
    copy = os.dup(number)
    stack.callback(os.close, copy)
    stack.callback(os.dup2, copy, number)
    with suppress(OSError, ValueError):
        if stream.fileno() == number:
            unbuffered = FileIO(copy, "w", closefd=False)
            return TextIOWrapper(unbuffered, stream.encoding, errors="replace", write_through=True)
    return stream


def _print_to(descriptor: int) -> None:
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
