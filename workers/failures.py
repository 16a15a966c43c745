"""Carries the cause of a failed rollout or reward to the driver."""

import re
import sysconfig
import traceback
from pathlib import Path

import ray
from ray.experimental import internal_kv

import verl_pepo

_FRAME = re.compile(r'File "(?P<file>[^"\n]+\.py)", line (?P<line>\d+), in (?P<function>\S+)')
_NOT_THE_USERS = (Path(sysconfig.get_path("stdlib")), Path(verl_pepo.__file__).parent)


def report(error: BaseException) -> None:
    internal_kv._internal_kv_put(_key(), describe(error), overwrite=False)


def first_cause() -> str:
    return (internal_kv._internal_kv_get(_key()) or b"an error that is in the log").decode()


def describe(error: BaseException) -> str:
    """Returns one line: the error without Ray's wrapping, and the last line of the user's code that ran."""
    text = " ".join("".join(traceback.format_exception_only(root_cause(error))).split())[:1000]
    frames = _FRAME.finditer("".join(traceback.format_exception(error)))  # Ray's message holds the remote frames
    users = [frame for frame in frames if _is_the_users(Path(frame["file"]))]
    return "{text} (in {function}, line {line} of {file})".format(text=text, **users[-1].groupdict()) if users else text


def _is_the_users(file: Path) -> bool:
    is_installed = bool({"site-packages", "dist-packages"} & {*file.parts})
    return not (is_installed or any(map(file.is_relative_to, _NOT_THE_USERS)))


def root_cause(error: BaseException) -> BaseException:
    while isinstance(error, ray.exceptions.RayTaskError):
        error = error.cause
    return error


def _key() -> str:
    return f"verl_pepo_failure_{ray.get_runtime_context().get_job_id()}"
